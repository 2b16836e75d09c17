"""What the loops of ``fit`` share: their limits, and the interface for saving between rounds."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries.initialisation import unit_atoms
from deepadmm.network import ADMMNet

# New atoms need time to converge, so renewals end after this fraction of the rounds or the time.
_RENEWAL_SHARE = 2 / 3


class Checkpoint(NamedTuple):
    """``values`` can be written as JSON. The codes are not saved, but recomputed on resuming."""

    values: dict[str, Any]
    tensors: dict[str, Tensor]


class Limits(NamedTuple):
    """When a fit ends. ``deadline`` is a reading of ``time.perf_counter``."""

    rounds: int
    tol: float
    deadline: float


class Fitted(NamedTuple):
    """A learner, the type of its network, one signal's shape, and anything to warn about."""

    learner: Any
    dtype: torch.dtype
    signal_shape: tuple[int, ...]
    notice: str | None = None

    def unit_atoms(self, atoms: Sequence[Tensor] | None = None) -> list[Tensor]:
        """Convert the learner's atoms, or these, to the network's type and normalise them."""
        layers = self.learner.atoms if atoms is None else atoms
        return [unit_atoms(values.to(self.dtype)).contiguous() for values in layers]


class Rounds(ABC):
    """The rounds of one fit.

    ``was_stopped`` is set after the deadline. The caller may also set it between two rounds, to end
    the fit.
    """

    def __init__(self, learner: Any, limits: Limits) -> None:
        self.learner, self.limits = learner, limits
        self.converged = self.was_stopped = False
        self._began = time.perf_counter()

    @property
    def is_over(self) -> bool:
        return self.converged or self.was_stopped or self.learner.rounds >= self.limits.rounds

    @property
    def is_late(self) -> bool:
        return time.perf_counter() > self.limits.deadline

    @property
    def may_renew(self) -> bool:
        seconds = (self.limits.deadline - self._began) * _RENEWAL_SHARE
        is_early = time.perf_counter() - self._began < seconds
        return is_early and self.learner.rounds < self.limits.rounds * _RENEWAL_SHARE

    @abstractmethod
    def result(self) -> Fitted:
        """Return the result, after the last round."""

    @abstractmethod
    def rounds(self) -> Iterator[float]:
        """Run the rounds. Yield the objective after each, as a share of that at zero codes."""

    @abstractmethod
    def network(self) -> ADMMNet:
        """Return a network of the best atoms so far."""

    @abstractmethod
    def checkpoint(self) -> Checkpoint: ...


def get_fields(owner: object, names: Mapping[str, str] | Iterable[str]) -> dict[str, Any]:
    """Read attributes into a checkpoint. A mapping gives the attribute of each key."""
    return {name: getattr(owner, attribute) for name, attribute in _attributes(names)}


def set_fields(
    owner: object, names: Mapping[str, str] | Iterable[str], values: Mapping[str, Any]
) -> None:
    for name, attribute in _attributes(names):
        setattr(owner, attribute, values[name])


def _attributes(names: Mapping[str, str] | Iterable[str]) -> Iterable[tuple[str, str]]:
    return names.items() if isinstance(names, Mapping) else ((name, name) for name in names)
