"""The shared ADMM loop: the stopping test, residual balancing, the history and the result."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from deepadmm.utils.checks import positive_integer
from deepadmm.utils.tensors import without_tf32

State = TypeVar("State")
_LARGEST_RHO_STEP = 10.0
# Convergence is only guaranteed once ρ is constant, so changes become geometrically rarer.
_BALANCE_SPACING = 1.25


class ConvergenceWarning(UserWarning):
    """A solver did not reach its tolerance, or its result is out of the range of its dtype."""


@dataclass(frozen=True)
class History:
    """One row for each stopping test: ``iteration`` is (tests,), and the rest (tests, batch).

    The residuals are relative, so they can be compared directly with ``tol``.
    """

    iteration: Tensor
    objective: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    rho: Tensor


@dataclass(frozen=True)
class Run(Generic[State]):
    """The last state of a loop, with ``objective`` and ``converged`` of shape (batch,)."""

    state: State
    objective: Tensor
    converged: Tensor
    iterations: int
    history: History
    message: str


class Residuals(NamedTuple):
    """Relative primal and dual residual norms, each of shape (batch,)."""

    primal: Tensor
    dual: Tensor


def relative(norm: Tensor, scale: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """Return ``norm / (scale + floor)``, with 0/0 = 0.

    ``floor`` is in the data's units. It lets the loop stop when the solution is zero.
    """
    return norm / (scale + floor).clamp_min(torch.finfo(norm.dtype).tiny)


class Splitting(ABC, Generic[State]):
    """A batch of independent problems, each split for ADMM. A single problem is a batch of one."""

    balance_band = 2.0  # ρ stays as it is while it is within this factor of balance

    @abstractmethod
    def advance(self, state: State, steps: int, finished: Tensor | None) -> tuple[State, Residuals]:
        """Take ``steps`` iterations and return the residuals of the last one.

        ``finished`` (batch,) marks the samples that passed the last test, which may be skipped.
        """

    @abstractmethod
    def objective(self, state: State) -> Tensor:
        """Return the objective, (batch,)."""

    @abstractmethod
    def rho(self, state: State) -> Tensor:
        """Return the penalty parameter ρ, (batch,)."""

    @abstractmethod
    def rescale(self, state: State, factor: Tensor) -> State:
        """Multiply ρ by ``factor`` (batch,), and divide the scaled duals by it."""

    def confirm(self, state: State, passed: Tensor, is_last: bool) -> Tensor:
        """Mark the samples that may stop, among those whose residuals ``passed``, (batch,)."""
        return passed

    def rho_factor(self, state: State, residuals: Residuals) -> Tensor:
        """Return the factor on ρ that would balance the two residuals, or 1 to keep ρ.

        With several penalty parameters, return (parameters, batch). ``rescale`` then receives that.
        """
        tiny = torch.finfo(residuals.primal.dtype).tiny
        factor = ((residuals.primal + tiny) / (residuals.dual + tiny)).sqrt()
        return torch.where(factor.log().abs() > math.log(self.balance_band), factor, 1.0)


@torch.no_grad()
@without_tf32()
def iterate(
    problem: Splitting[State],
    state: State,
    *,
    tol: float,
    max_iterations: int,
    balance: bool = True,
    check_every: int = 10,
    limit_name: str = "max_iterations",
) -> Run[State]:
    """Advance ``state`` until both residuals of every sample are at most ``tol``.

    The first test follows the first iteration, so a solved problem stops at once. The loop never
    warns, but the caller can warn with ``Run.message``. That calls the limit ``limit_name``.
    """
    if not tol >= 0:
        raise ValueError(f"tol must be zero or positive, got {tol}")
    positive_integer(limit_name, max_iterations)

    tested_at: list[int] = []
    rows: list[tuple[Tensor, ...]] = []
    done, next_balance = 0, float(check_every)
    converged: Tensor | None = None
    while True:
        steps = min(check_every - done % check_every, max_iterations - done) if done else 1
        state, residuals = problem.advance(state, steps, converged)
        done += steps
        tested_at.append(done)
        rows.append((problem.objective(state), *residuals, problem.rho(state)))
        worst = torch.maximum(*residuals)
        converged = problem.confirm(state, worst <= tol, done == max_iterations)
        if done == max_iterations or bool((converged | worst.isnan()).all()):
            break
        if balance and done >= next_balance:
            next_balance = done * _BALANCE_SPACING
            factor = problem.rho_factor(state, residuals).nan_to_num(1.0)
            factor = factor.clamp(1 / _LARGEST_RHO_STEP, _LARGEST_RHO_STEP)
            factor = torch.where(converged, 1.0, factor)
            if bool((factor != 1).any()):
                state = problem.rescale(state, factor)

    columns = (torch.stack(column) for column in zip(*rows, strict=True))
    history = History(torch.tensor(tested_at, device=worst.device), *columns)
    message = _describe(worst, tol, done, limit_name)
    return Run(state, history.objective[-1], converged, done, history, message)


def name_samples(failed: Tensor) -> str:
    """Return the subject of a message about the samples marked in ``failed``."""
    return f"{int(failed.sum())} of {len(failed)} samples" if len(failed) > 1 else "The problem"


def _describe(worst: Tensor, tol: float, iterations: int, limit_name: str) -> str:
    worst = worst.cpu()  # synchronise with the device once, not for each test below
    failed = ~(worst <= tol)
    if not failed.any():
        return f"Converged in {iterations} iterations."
    subject = name_samples(failed)
    if bool(worst.isnan().any()):
        return f"{subject} did not converge: values overflowed. Rescale the data, or use float64."
    advice = f"Raise {limit_name} or tol"
    if worst.dtype != torch.float64 and tol < 100 * torch.finfo(worst.dtype).eps:
        advice = f"This tol is near the rounding error of {worst.dtype}: raise it or use float64"
    return (
        f"{subject} did not converge in {iterations} iterations: "
        f"the largest residual is {float(worst.max()):.1e} and tol is {tol:.1e}. {advice}."
    )
