"""What the loop hands back."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

State = TypeVar("State")


class ConvergenceWarning(UserWarning):
    """The iteration limit came before the tolerance, or a result cannot be represented."""


@dataclass(frozen=True)
class History:
    """One row for each stopping test: ``iteration`` is (tests,), the rest (tests, batch).

    The residuals are relative, so they compare directly with ``tol``.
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
