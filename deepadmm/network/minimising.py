"""From a network to its last iteration's problem, which the exact solver minimises."""

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.measurements import Measurement
from deepadmm.network.exact.solving import Solution, solve
from deepadmm.network.start import initial_state, observe
from deepadmm.network.weights import Weights, with_weights
from deepadmm.solver.tensors import without_tf32

if TYPE_CHECKING:
    from deepadmm.network.admm_net import ADMMNet


@without_tf32()
@torch.no_grad()
def solve_network(
    network: "ADMMNet",
    signal: Tensor,
    measurement: Measurement | None,
    tol: float,
    max_iterations: int,
    resume: ADMMState | None = None,
    balance: bool = True,
    *,
    sparse: bool = False,
    weights: Weights = None,
) -> Solution:
    """``ADMMNet.solve`` with no warnings. With ``sparse``, no dense code need ever exist."""
    observation = observe(signal, measurement, network.dictionaries[0].atoms())
    stage = network.last_stage
    observation = observation.map(Tensor.detach)
    start = initial_state(network.dictionaries, observation, stage.rho(), for_solving=True)
    return solve(
        stage,
        with_weights(observation, weights, stage, start).map(Tensor.detach),
        start,
        resume=resume,
        choose_rho=not network._rho_is_given or "rho" in network.learn,
        tol=tol,
        max_iterations=max_iterations,
        balance=balance,
        sparse=sparse,
    )


def warn_if_untied(network: "ADMMNet") -> None:
    changing = [n for n in network.untied if n in ("dictionary", "threshold", "mu", "smooth")]
    if changing and len(network.stages) > 1:
        warnings.warn(
            f"Each iteration has its own {' and '.join(changing)}, so solve minimises the last "
            "iteration's problem. For the learned network's codes, call encode.",
            stacklevel=3,
        )
