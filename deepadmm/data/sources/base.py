"""The interface of a source, and helpers that several sources share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

# Every tensor of a batch has the samples on its first axis.
Batch = dict[str, Tensor]
VALIDATION_BATCH, VALIDATION_IMAGES = 1000, 16
_VALIDATION_SIDE = 256


class Source(ABC):
    """A source of clean signals for training and validation.

    A batch is a dictionary that holds ``clean``, of shape (count, *signal_shape), in float32 or
    complex64. Take every random number from ``random``, so that a run can resume exactly.

    Attributes:
        signal_shape: The shape of one signal.
        provides: Any of "images" (the signals are grey or RGB images in [0, 1]), "labels",
            "codes", "pairs" and "dictionary". For "labels" and "codes", every batch has an entry of
            that name. For "pairs", it has the input as ``observed``, and ``clean`` is the target.
        classes: The names of the classes. Each label is an index into this list.
        dictionary: The matrix (signal size, atoms) or the filters (atoms, channels, *kernel) that
            generated the signals.
        row_count: The number of signals in a stored array. If it is set, batches also hold the
            indices ``rows``, and ``data.weights`` may have a row for each signal.
        is_sequential: Whether ``draw_at`` reads one stream in order. The ranks then take turns
            along it, and the training process reads it without workers.
        has_clean: Whether ``clean`` is the truth. If not, it is only a placeholder of the right
            shape, and an objective whose ``needs_clean`` is true is refused.
    """

    signal_shape: tuple[int, ...]
    provides: Collection[str] = ()
    classes: Sequence[str] = ()
    dictionary: Tensor
    row_count: int | None = None
    is_sequential = False
    has_clean = True

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Batch:
        """Return a training batch of ``count`` samples."""

    @abstractmethod
    def validation_batches(self, random: np.random.Generator) -> Iterable[Batch]:
        """Return the held-out batches. Images may be larger here than ``signal_shape``."""

    def draw_at(
        self, start: int, count: int, shuffle_seed: tuple[int, ...], random: np.random.Generator
    ) -> Batch:
        """Return the training batch that follows ``start`` samples. The default calls ``draw``.

        Override this to train in epochs. ``shuffle_seed`` is the same for a process's whole run.
        """
        return self.draw(count, random)


def split(items: Any, held_out: int | None, limit: int = VALIDATION_BATCH) -> tuple[Any, Any]:
    """Return training and validation arrays. All seeds share them, so runs are comparable."""
    items, count = np.asarray(items), len(items)
    held_out = held_out_count(count, held_out, limit)
    order = np.random.default_rng(0).permutation(count)
    return items[np.sort(order[held_out:])], items[np.sort(order[:held_out])]


def held_out_count(count: int, held_out: int | None, limit: int = VALIDATION_BATCH) -> int:
    """Check the value of ``data.validation``, or choose its default."""
    held_out = min(max(count // 10, 1), limit) if held_out is None else held_out
    if not 0 < held_out < count:
        raise ValueError(
            f"data.validation is {held_out} of {count} samples: "
            "training and validation each need at least one"
        )
    return held_out


def in_epochs(size: int, start: int, count: int, shuffle_seed: tuple[int, ...]) -> np.ndarray:
    """Return the ``count`` indices that follow ``start`` in a series of shuffled epochs."""
    epochs, places = np.divmod(np.arange(start, start + count), size)
    parts = [_order(size, (*shuffle_seed, n))[places[epochs == n]] for n in np.unique(epochs)]
    return np.concatenate(parts)


@lru_cache(maxsize=2)
def _order(size: int, seed: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).permutation(size)


def validation_side(length: int, crop: int) -> int:
    """Return how much of an image's side is validated on, which is a multiple of the crop."""
    return max(min(length, _VALIDATION_SIDE) // crop, 1) * crop


def in_batches(samples: Batch, size: int) -> Iterator[Batch]:
    for start in range(0, len(samples["clean"]), size):
        yield {name: values[start : start + size] for name, values in samples.items()}


def rows_per_batch(signal_shape: Sequence[int]) -> int:
    """Return a batch size that suits a pass without gradients."""
    return max(2**18 // math.prod(signal_shape), 1)


def number_classes(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """Return the index in ``classes`` of each name."""
    if len(classes) < 2:
        raise ValueError(f"classifying needs at least two classes, and all are {classes[0]!r}")
    numbers = {name: number for number, name in enumerate(classes)}
    return [numbers[name] for name in names]
