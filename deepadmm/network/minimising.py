"""From a network to its last iteration's problem, which the exact solver minimises."""

import copy
import warnings
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor, nn

from deepadmm.layers import ADMMIteration, ADMMState, DualUpdate, ZUpdate
from deepadmm.layers.z_update import penalty_of
from deepadmm.measurements import Measurement
from deepadmm.network.exact.solution import Solution
from deepadmm.network.exact.solving import solve
from deepadmm.network.start import initial_state, observe
from deepadmm.network.weights import Weights, with_weights
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.tensors import without_tf32

if TYPE_CHECKING:
    from deepadmm.network.admm_net import ADMMNet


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
    """``ADMMNet.solve``, but the caller warns of samples that have not converged.

    With ``sparse``, no dense code need ever exist.
    """
    with without_tf32(), torch.no_grad():
        observation = observe(signal, measurement, network.dictionaries[0].atoms())
        stage = _with_convex_substitutes(network.last_stage)
        observation = observation.map(Tensor.detach)
        start = initial_state(network.dictionaries, observation, stage.rho(), for_solving=True)
        solution, out_of_range = solve(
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
    if out_of_range and solution.converged.all():  # or else it is part of the caller's warning
        warnings.warn(out_of_range, ConvergenceWarning, stacklevel=3)
    return solution


def _with_convex_substitutes(stage: ADMMIteration) -> ADMMIteration:
    """Replace each penalty that offers a convex substitute, and then drop any dual gain too."""
    substitutes = [penalty_of(update).convex_substitute() for update in stage.z_updates]
    if all(substitute is None for substitute in substitutes):
        return stage
    # A shallow copy would share the modules' registry, and replace the network's own.
    plain = copy.deepcopy(stage, {id(update): update for update in stage.x_updates})
    for layer, (update, substitute) in enumerate(zip(stage.z_updates, substitutes, strict=True)):
        if substitute is not None:
            threshold = cast(ZUpdate, update).threshold()
            plain.z_updates[layer] = ZUpdate(threshold, shrinkage=substitute)
    plain.dual_updates = nn.ModuleList(DualUpdate() for _ in stage.dual_updates)
    return plain


def warn_if_problem_differs(network: "ADMMNet") -> None:
    """Warn if ``solve`` minimises something else than what the fixed iterations approach."""
    penalties = map(penalty_of, network.last_stage.z_updates)
    if replaced := [type(p).__name__ for p in penalties if p.convex_substitute() is not None]:
        warnings.warn(
            f"A {replaced[0]} is not convex, so solve leaves it out, with any dual_gain. It "
            "minimises the last iteration's problem with a convex penalty and that iteration's "
            "thresholds. For the learned network's codes, call encode.",
            stacklevel=3,
        )
        return
    changing = [n for n in network.untied if n in ("dictionary", "threshold", "mu", "smooth")]
    if changing and len(network.stages) > 1:
        warnings.warn(
            f"Each iteration has its own {' and '.join(changing)}, so solve minimises the last "
            "iteration's problem. For the learned network's codes, call encode.",
            stacklevel=3,
        )
