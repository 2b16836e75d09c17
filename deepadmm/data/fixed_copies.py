"""One fixed degraded copy of each training signal, as if it had been measured once."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import torch

from deepadmm.data.degradations import Degradation
from deepadmm.data.degradations.linear import IdentityDegradation, MaskDegradation
from deepadmm.data.degradations.noise import Noise
from deepadmm.data.sources.base import Batch, Source, in_epochs
from deepadmm.data.sources.crops import flipped
from deepadmm.data.sources.images import Images

_STREAM = 8
_SPATIAL = "clean", "observed", "mask"
Degrade = Callable[[Batch, np.random.Generator], Batch]


@runtime_checkable
class HasWholeSignals(Protocol):
    """A source with a fixed set of training signals."""

    def count_whole_signals(self) -> int: ...

    def whole_signal(self, place: int) -> Batch | None:
        """Return a batch of one uncropped signal, or None if its file cannot be read."""


class FixedCopies:
    """Draws crops of signals whose degradation depends only on their place in the source.

    Noise and pixel masks are drawn for the whole signal, which is then cropped anywhere. Any other
    measurement mixes the entries, so the signal is first cut into tiles that do not overlap.
    """

    def __init__(self, source: Source, degradation: Degradation, cache_bytes: int) -> None:
        if not isinstance(source, HasWholeSignals):
            raise ValueError(
                "data.simulate=once needs a folder, an array or a Dataset with a length, but "
                f"{type(source).__name__} has no fixed set of signals. Use always."
            )
        if degradation.varies_in_shape:
            raise ValueError("data.simulate=once needs a degradation with one shape of batch")
        self.source, self.size = source, source.signal_shape[1:]
        self._flips = isinstance(source, Images)  # as that source itself does
        self._is_pointwise = _is_pointwise(degradation)
        self._cache: dict[tuple[int, ...], Batch] = {}
        self._cache_bytes, self._cached_bytes = cache_bytes, 0

    def __getstate__(self) -> dict[str, object]:
        # A spawned worker fills its own cache, because each shared tensor would hold a file open.
        return {**vars(self), "_cache": {}, "_cached_bytes": 0}

    def draw_at(
        self,
        start: int,
        count: int,
        shuffle_seed: tuple[int, ...],
        random: np.random.Generator,
        degrade: Degrade,
    ) -> Batch:
        """Return the degraded batch that follows ``start`` samples, in shuffled epochs."""
        total = self.source.count_whole_signals()
        places = in_epochs(total, start, count, shuffle_seed).tolist()
        samples = [self._sample(*self._readable(place, total), random, degrade) for place in places]
        return {key: torch.cat([sample[key] for sample in samples]) for key in samples[0]}

    def _readable(self, first: int, total: int) -> tuple[int, Batch]:
        for place in (each % total for each in range(first, first + total)):
            if (whole := self.source.whole_signal(place)) is not None:
                return place, whole
        raise ValueError("none of the training images can be read")

    def _sample(
        self, place: int, whole: Batch, random: np.random.Generator, degrade: Degrade
    ) -> Batch:
        spare = np.subtract(whole["clean"].shape[2:], self.size).astype(int)
        if self._is_pointwise:
            copy = self._copy((place,), whole, degrade)
            sample = self._cut(copy, random.integers(spare + 1))
            return flipped(sample, random, _SPATIAL) if self._flips else sample
        tile = random.integers(spare // self.size + 1)
        starts = spare % self.size // 2 + tile * self.size
        return self._copy((place, *tile.tolist()), self._cut(whole, starts), degrade)

    def _copy(self, key: tuple[int, ...], clean: Batch, degrade: Degrade) -> Batch:
        if key in self._cache:
            return self._cache[key]
        copy = degrade(clean, np.random.default_rng([_STREAM, *key]))
        size = sum(values.nbytes for values in copy.values())
        if self._cached_bytes + size <= self._cache_bytes:
            self._cache[key], self._cached_bytes = copy, self._cached_bytes + size
        return copy

    def _cut(self, batch: Batch, starts: np.ndarray) -> Batch:
        spans = (slice(at, at + n) for at, n in zip(starts, self.size, strict=True))
        window: tuple[slice, ...] = slice(None), slice(None), *spans
        return batch | {key: batch[key][window] for key in _SPATIAL if key in batch}


def _is_pointwise(degradation: Degradation) -> bool:
    """True if a crop of the degraded signal is the degraded crop."""
    if not isinstance(degradation, (Noise, IdentityDegradation, MaskDegradation)):
        return False
    return degradation.takes_any_size and degradation.config.radius is None
