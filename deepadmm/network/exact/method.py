"""What the loop needs from a way of iterating."""

from abc import ABC, abstractmethod

from torch import Tensor

from deepadmm.backends.coder import Violation
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.residuals import Reading


class Method(ABC):
    """It keeps the iterate of a whole batch. ``rows`` are the samples that are not finished."""

    # The first layer's ρ, (batch,).
    rho: Tensor

    @property
    @abstractmethod
    def skip_fraction(self) -> float:
        """The share of the batch that must have finished before ``rows`` is given."""

    @abstractmethod
    def advance(self, steps: int, rows: Tensor | None) -> Reading:
        """Iterate, and measure the last step of those rows."""

    @abstractmethod
    def rescale(self, factors: Tensor) -> None:
        """Multiply the penalties of the last reading's blocks by (blocks, batch)."""

    @abstractmethod
    def multipliers(self, rows: Tensor | None) -> Multipliers:
        """The best estimate of the dual optimum, for some of the last reading's rows."""

    @abstractmethod
    def first_fit(self) -> Tensor:
        """``D₁z₁``, if there is a smooth part."""

    @abstractmethod
    def finish(self) -> ADMMState:
        """The iterate. Nothing may follow this."""

    def finish_sparse(self, start: ADMMState) -> ADMMState:
        """In place of ``finish``: ``start`` with the codes as sparse tensors, and no duals."""
        return start._replace(codes=tuple(c.to_sparse() for c in self.finish().codes), duals=())

    def rescued(self, rows: Tensor) -> "Method":
        """A method that does better on these slow rows, or goes on from their minimiser."""
        return self

    def request_full_step(self) -> None:  # noqa: B027
        """Make the next reading complete."""

    def violation(
        self, point: Tensor, share: float, rows: Tensor | None, repair: bool
    ) -> Violation | None:
        """The certificate's pass over the first layer's correlations, if there is a faster one."""
        return None
