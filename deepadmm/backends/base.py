"""The interface of a backend."""

from abc import ABC, abstractmethod

from deepadmm.backends.coder import Coder
from deepadmm.backends.tasks import Carry, CodingTask, ForwardPass


class Backend(ABC):
    """An implementation of the iterations.

    For each kind of task, an obstacle is the reason why the backend should not run it, or None.
    Being slower than another backend is an obstacle only if this one is not ``forced``.
    """

    name: str

    @abstractmethod
    def unroll_obstacle(self, task: ForwardPass, forced: bool) -> str | None: ...

    @abstractmethod
    def unroll(self, task: ForwardPass, carry: Carry, iterations: range) -> Carry:
        """Run these fixed iterations. Every iterate equals the modules', up to rounding."""

    @abstractmethod
    def coder_obstacle(self, task: CodingTask, forced: bool) -> str | None: ...

    @abstractmethod
    def coder(self, task: CodingTask) -> Coder | None:
        """Return a coder for ``task``, or None if the caller must run the modules."""
