"""The unrolled network, with its fixed iterations and its exact solve."""

from deepadmm.network.admm_net import ADMMNet
from deepadmm.network.exact.solving import Solution
from deepadmm.network.top_k_net import TopKNet
from deepadmm.network.unrolled import UnrolledNetwork

__all__ = ["ADMMNet", "Solution", "TopKNet", "UnrolledNetwork"]
