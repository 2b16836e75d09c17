"""The result of the shared loop."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

State = TypeVar("State")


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
