"""Random batches from signals of any number and size. Only the drawn entries are read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from deepadmm.estimators.dictionary.settings import Plan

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


class Chunks:
    """Arrays of shape (samples, ...) that may be read lazily. NaN marks a missing entry.

    Each of the optional ``masks`` has the shape of its array, and is false at missing entries.
    """

    def __init__(self, arrays: Sequence[Array], masks: Sequence[Array] | None = None) -> None:
        self.arrays, self.masks = arrays, masks
        described = [(array.shape, array.dtype) for array in arrays]
        self.shapes = [shape for shape, _ in described]
        is_single = all(np.can_cast(dtype, np.float32) for _, dtype in described)
        self.dtype = np.dtype(np.float32 if is_single else np.float64)

    def read(self, chunk: int, index: Any = slice(None)) -> Array:
        """Return a copy of part of one array, with NaN at the masked entries."""
        values = np.array(self.arrays[chunk][index], self.dtype, order="C")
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
            raise ValueError(
                f"a signal of size {tuple(smallest)} is smaller than kernel_size {kernel} or the "
                "stride. Channels come before the size."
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
