"""Validation of the signals, and random batches of them. Only the drawn entries are read."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from deepadmm.estimators._shared import as_array
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.utils.bfloat16 import from_bfloat16, is_bfloat16

Array = NDArray[Any]

_SAMPLES_PER_ATOM, _MIN_SAMPLES = 4, 512
_MAX_POSITIONS, _MAX_CODES = 2**16, 2**22
# With 4 samples per atom, dense codes would grow with the square of the atoms, so they are capped.
_MAX_DENSE_CODES = 2**24
# Data of up to this many batches is used as one full batch, so that its codes can be warm-started.
_FULL_BATCH_LIMIT = 8
# The side of a window, by the number of axes. It is also at least this many filter lengths.
_WINDOW, _WINDOW_IN_FILTERS = {1: 2**13, 2: 96, 3: 32}, 4
_CHUNKS_PER_BATCH = 8
_PASSES_SEARCHED, _MAX_DRAWS_SEARCHED = 8, 1000
_SIZE_AXES = {1: "length", 2: "height, width", 3: "depth, height, width"}


class Chunks:
    """Arrays of shape (samples, ...) that may be read lazily. NaN marks a missing entry.

    Each of the optional ``masks`` has the shape of its array, and is false at missing entries.
    """

    def __init__(self, arrays: Sequence[Array], masks: Sequence[Array] | None = None) -> None:
        self.arrays, self.masks = arrays, masks
        described = [(array.shape, array.dtype) for array in arrays]
        self.shapes = [shape for shape, _ in described]
        is_single = all(is_bfloat16(kind) or np.can_cast(kind, np.float32) for _, kind in described)
        self.dtype = np.dtype(np.float32 if is_single else np.float64)

    def read(self, chunk: int, index: Any = slice(None)) -> Array:
        """Return a copy of part of one array, with NaN at the masked entries."""
        values = np.array(from_bfloat16(self.arrays[chunk][index]), self.dtype, order="C")
        if self.masks is not None:
            values[~self.masks[chunk][index]] = np.nan
        if np.isinf(values).any():
            raise ValueError("the signals contain infinity; mark missing values with NaN")
        return values


class BatchSampler:
    """Draws batches of ``batch_size`` positions: samples or, with filters, locations in them."""

    def __init__(self, chunks: Chunks, plan: Plan) -> None:
        self.chunks, self.plan = chunks, plan
        self.positions = np.array([shape[0] * math.prod(shape[2:]) for shape in chunks.shapes])
        self.sizes = {shape[2:] for shape in chunks.shapes}
        if len(self.sizes) > 1 and plan.fixes_size:
            raise ValueError("a dense layer needs signals of one size, but these differ")
        smallest = [min(sides) for sides in zip(*self.sizes, strict=True)]
        kernel = plan.layers[0].kernel
        is_small = any(n < max(taps, plan.stride) for n, taps in zip(smallest, kernel, strict=True))
        if is_small and (plan.axes > 1 or len(self.sizes) == 1):
            in_time = " For recordings with time first, give --axes TC, or use learn_waveforms."
            raise ValueError(
                f"a signal of size {tuple(smallest)} is smaller than kernel_size {kernel} or the "
                f"stride. Channels come before the size.{in_time * (plan.axes == 1)}"
            )
        self.window = self._window(smallest)
        max_samples = max(_MAX_DENSE_CODES // plan.max_atoms, _MIN_SAMPLES)
        self.batch_size = min(max(_SAMPLES_PER_ATOM * plan.max_atoms, _MIN_SAMPLES), max_samples)
        self._max_whole = math.inf if plan.axes else 2 * max_samples
        if plan.axes:
            self.batch_size = min(_MAX_POSITIONS, _MAX_CODES // plan.layers[0].atoms + 1)
            if plan.fixes_size:
                samples = min(plan.layers[-1].atoms, max_samples)
                self.batch_size = max(self.batch_size, samples * math.prod(smallest))

    def __len__(self) -> int:
        """Return the number of batches in one pass over the data."""
        return math.ceil(self.positions.sum() / self.batch_size)

    @property
    def fits_one_batch(self) -> bool:
        is_joinable = len(self.sizes) == 1 or self.plan.axes == 1
        is_small = len(self) <= _FULL_BATCH_LIMIT and self.positions.sum() <= self._max_whole
        return is_joinable and bool(is_small)

    def whole(self) -> Array:
        return self._join([self.chunks.read(chunk) for chunk in range(len(self.positions))])

    def draw(self, random: np.random.Generator) -> Array:
        """Draw random samples, or windows of them. All positions are about equally likely."""
        parts, drawn, ends = [], 0, self.positions.cumsum()
        while drawn < self.batch_size:
            chunk = int(ends.searchsorted(random.integers(ends[-1]), side="right"))
            count, _, *size = self.chunks.shapes[chunk]
            sides = [min(pair) for pair in zip(size, self.window, strict=True)]
            share = math.ceil(
                self.batch_size / min(_CHUNKS_PER_BATCH, len(ends)) / math.prod(sides)
            )
            if sides == size:
                rows = random.choice(count, min(share, count), replace=False)
                new = [self.chunks.read(chunk, np.sort(rows))]
            else:
                new = [self._random_window(chunk, sides, random) for _ in range(share)]
            parts += new
            drawn += sum(part[:, 0].size for part in new)
        return self._join(parts)

    def draw_nonzero(self, random: np.random.Generator) -> Array:
        """Draw until a batch is not all zero or missing, for at most a few passes."""
        for _ in range(min(_PASSES_SEARCHED * len(self), _MAX_DRAWS_SEARCHED)):
            if np.nan_to_num(batch := self.draw(random)).any():
                break
        return batch

    def draw_first(self, random: np.random.Generator) -> Array:
        """Draw signals to initialise the atoms. A single dense layer gets a sample per atom."""
        first, (layer, *deeper) = self.draw_nonzero(random), self.plan.layers
        if layer.kernel or deeper:
            return first
        missing = min(layer.atoms, self.positions.sum()) - len(first)
        more = [self.draw(random) for _ in range(math.ceil(missing / self.batch_size))]
        return np.concatenate([first, *more])

    def _random_window(self, chunk: int, sides: list[int], random: np.random.Generator) -> Array:
        count, _, *size = self.chunks.shapes[chunk]
        row, spans = random.integers(count), []
        for length, side in zip(size, sides, strict=True):
            start = random.integers(length - side + 1)
            spans.append(slice(start, start + side))
        return self.chunks.read(chunk, (slice(row, row + 1), slice(None), *spans))

    def _window(self, smallest: list[int]) -> list[int]:
        plan = self.plan
        if plan.fixes_size:
            return smallest
        wanted = [
            max(_WINDOW[plan.axes], _WINDOW_IN_FILTERS * span) for span in plan.receptive_field
        ]
        sides = [self._fast_size(side) for side in wanted]
        if plan.axes == 1 and len(self.sizes) > 1:
            return sides
        return [min(side, n - n % plan.stride) for side, n in zip(sides, smallest, strict=True)]

    def _fast_size(self, least: int) -> int:
        stride = self.plan.stride
        return stride * int(next_fast_len(math.ceil(least / stride), real=True))

    def _join(self, parts: list[Array]) -> Array:
        """Concatenate parts. Unequal recordings are joined by NaN gaps that no filter can span."""
        stride = self.plan.stride
        if len({part.shape[2:] for part in parts}) == 1:
            return padded(np.concatenate(parts), self.plan)
        recordings = [recording for part in parts for recording in part]
        lengths = np.array(
            [recording.shape[1] + self.plan.receptive_field[0] - 1 for recording in recordings]
        )
        lengths += -lengths % stride
        shape = 1, len(recordings[0]), self._fast_size(lengths.sum())
        joined = np.full(shape, np.nan, self.chunks.dtype)
        for recording, start in zip(recordings, lengths.cumsum() - lengths, strict=True):
            joined[0, :, start : start + recording.shape[1]] = recording
        return joined


def padded(signals: Array, plan: Plan) -> Array:
    """Pad each size with NaN to a multiple of the stride."""
    padding = [(0, 0), (0, 0), *((0, -side % plan.stride) for side in signals.shape[2:])]
    return np.pad(signals, padding, constant_values=np.nan) if np.any(padding) else signals


def is_ragged(X: Any, axes: int) -> bool:
    """Return whether X is a list of signals. With filters, their sizes may differ."""
    return axes > 0 and isinstance(X, (list, tuple))


def validate_signals(
    estimator: BaseEstimator, X: Any, mask: Any, axes: int, *, reset: bool
) -> Chunks:
    """Check X and ``mask``, and wrap them as ``Chunks``. A memory-mapped array is not loaded."""

    def checked(signals: Any, is_first: bool) -> Array:
        signals = _to_array(signals)
        if axes:
            if len(shape := np.shape(signals)) != axes + 2 or 0 in shape:
                layout = f"channels, {_SIZE_AXES[axes]}"
                raise ValueError(
                    f"this kernel_size needs signals of shape (samples, {layout}), or a list of "
                    f"({layout}); got samples of shape {shape[1:]}"
                )
            channels = None if reset and is_first else estimator.n_features_in_
            if channels not in (None, shape[1]):
                raise ValueError(f"a signal has {shape[1]} channels, but the first had {channels}")
        elif getattr(signals, "ndim", 2) > 2:
            raise ValueError(
                f"signals of shape {signals.shape} need a kernel_size. Without one, they must be "
                "(samples, features)."
            )
        is_mapped = isinstance(signals, np.memmap)
        array: Array = validate_data(
            estimator,
            from_bfloat16(signals[:1]) if is_mapped else signals,
            reset=reset and is_first,
            dtype="numeric",
            allow_nd=True,
            ensure_all_finite=False,  # Chunks.read checks the unmasked entries
        )
        return signals if is_mapped else array

    if isinstance(X, (str, PathLike)):
        raise ValueError(
            f"X is a path, {X}. Pass np.load(path, mmap_mode='r'), or each file's signals to "
            "partial_fit. To read a whole folder, use the command deepadmm learn."
        )
    if isinstance(X, Chunks):
        for index, shape in enumerate(dict.fromkeys(shape[1:] for shape in X.shapes)):
            checked(np.broadcast_to(np.float32(0), (1, *shape)), not index)
        return X
    if not is_ragged(X, axes):
        array = checked(X, True)
        return Chunks([array], None if mask is None else [boolean_mask(mask, array.shape)])
    if not X:
        raise ValueError("the list of signals is empty")
    arrays = [checked(np.asanyarray(_to_array(each))[None], not n) for n, each in enumerate(X)]
    if mask is None:
        return Chunks(arrays)
    if len(mask) != len(arrays):
        raise ValueError(f"there are {len(arrays)} signals, but {len(mask)} masks")
    return Chunks(
        arrays, [boolean_mask(m, array.shape) for m, array in zip(mask, arrays, strict=True)]
    )


def _to_array(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return values if isinstance(values, np.memmap) else as_array(values)


def boolean_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    mask = from_bfloat16(np.asanyarray(_to_array(mask)))
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only 0 and 1, or be boolean")
    try:
        return np.broadcast_to(mask.astype(bool, copy=False), shape)
    except ValueError:
        raise ValueError(f"a mask of shape {mask.shape} does not fit signals of {shape}") from None
