"""Running a network's iteration to convergence on the shared loop."""

from dataclasses import dataclass

from torch import Tensor

from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.state import Observation
from deepadmm.network.exact.splitting import SparseCoding
from deepadmm.solver import Run, iterate
from deepadmm.solver.checks import require_finite
from deepadmm.solver.tensors import full_precision


@dataclass(frozen=True)
class Solution(Run[ADMMState]):
    """What ``ADMMNet.solve`` returns. Pass ``state`` back to it to go on."""

    @property
    def codes(self) -> tuple[Tensor, ...]:
        """(z_1, ..., z_L)."""
        return self.state.codes

    @property
    def signal(self) -> Tensor:
        """z₀. Without a measurement that is the input, and ``net.decode(codes)`` is its fit."""
        return self.state.signal


def solve(
    stage: ADMMIteration,
    observation: Observation,
    start: ADMMState,
    *,
    resume: ADMMState | None,
    choose_rho: bool,
    tol: float,
    max_iterations: int,
    balance: bool,
) -> Solution:
    _require_convex(stage)
    require_finite("signal", observation.data)
    for parameter in stage.parameters():
        require_finite("a dictionary or another parameter of the network", parameter)
    with full_precision(observation.data):
        problem = SparseCoding(stage, observation, start, stiff=balance)
        if resume is not None:
            start = _resumed(resume, start, observation)
        else:
            rho = problem.policy.first if choose_rho else start.rho.expand(len(start.signal))
            start = start._replace(rho=rho, signal=problem.guess if balance else start.signal)
        run = iterate(problem, start, tol=tol, max_iterations=max_iterations, balance=balance)
    return Solution(**vars(run))


def _require_convex(stage: ADMMIteration) -> None:
    if any(getattr(update, "shrinkage", None) == "firm" for update in stage.z_updates):
        raise ValueError(
            "solve needs a convex problem, and shrinkage 'firm' is not convex. Call the network "
            "or encode for its fixed iterations, or build it with shrinkage 'soft'."
        )
    if any(getattr(update, "gain", None) is not None for update in stage.dual_updates):
        raise ValueError(
            "solve cannot run with a learned dual_gain, whose fixed point is not the minimiser. "
            "Call the network or encode for its fixed iterations."
        )


def _resumed(state: ADMMState, fresh: ADMMState, observation: Observation) -> ADMMState:
    if not isinstance(state, ADMMState):
        raise ValueError(f"state must be an earlier result's .state, got {type(state).__name__}")
    shapes, wanted = ([tuple(v.shape) for v in each.variables()] for each in (state, fresh))
    if shapes != wanted:
        raise ValueError(f"state holds tensors of shapes {shapes}, and this problem needs {wanted}")
    pairs = zip(state.variables(), fresh.variables(), strict=True)
    state = state.with_variables([old.to(new) for old, new in pairs])
    state = state._replace(rho=state.rho.to(fresh.rho).expand(len(fresh.signal)))
    return state if observation.measurement is not None else state._replace(signal=fresh.signal)
