"""The unrolled network: its stages, its fixed iterations and its exact solve."""

from deepadmm.network.admm_net import ADMMNet
from deepadmm.network.exact.solving import Solution

__all__ = ["ADMMNet", "Solution"]
