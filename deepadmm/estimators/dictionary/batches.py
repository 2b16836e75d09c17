"""Batches from signals of any number and size. Only what a batch holds is ever read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from deepadmm.estimators.dictionary.settings import Plan

Array = NDArray[Any]

_SAMPLES_PER_ATOM, _LEAST_SAMPLES = 4, 512
_MOST_POSITIONS, _MOST_CODES = 2**16, 2**22
# Dense codes for 4 samples an atom would grow with the square of the atoms, so this caps them.
_MOST_DENSE_CODES = 2**24
# Data of up to this many batches is taken whole, which keeps its codes warm from round to round.
_BATCHES_TAKEN_WHOLE = 8
# A window's side, by the number of axes. It is longer for long filters.
_WINDOW, _WINDOW_IN_FILTERS = {1: 2**13, 2: 96, 3: 32}, 4
_CHUNKS_PER_BATCH = 8
_PASSES_SEARCHED, _MOST_DRAWS_SEARCHED = 8, 1000


class Chunks:
    """Arrays, each (samples, ...), in which NaN is missing. They may be read as they are asked for.

    Where there are ``masks``, each has its array's shape, and is false at missing entries.
    """

    def __init__(self, arrays: Sequence[Array], masks: Sequence[Array] | None = None) -> None:
        self.arrays, self.masks = arrays, masks
        described = [(array.shape, array.dtype) for array in arrays]
        self.shapes = [shape for shape, _ in described]
        is_single = all(np.can_cast(dtype, np.float32) for _, dtype in described)
        self.dtype = np.dtype(np.float32 if is_single else np.float64)

    def read(self, chunk: int, index: Any = slice(None)) -> Array:
        """A copy of part of one array."""
        stored = self.arrays[chunk][index]
        values = np.array(stored, self.dtype, order="C")
        if self.masks is not None:
            values[~self.masks[chunk][index]] = np.nan
        if np.isinf(values).any():
            raise ValueError("the signals contain infinity; mark missing values with NaN")
        return values


class Batches:
    """A *position* is a sample for a matrix, and for filters one place in one sample."""

    def __init__(self, chunks: Chunks, plan: Plan) -> None:
        self.chunks, self.plan = chunks, plan
        self.positions = np.array([shape[0] * math.prod(shape[2:]) for shape in chunks.shapes])
        self.sizes = {shape[2:] for shape in chunks.shapes}
        if len(self.sizes) > 1 and plan.fixes_size:
            raise ValueError("a dense layer needs signals of one size, and these differ")
        smallest = [min(sides) for sides in zip(*self.sizes, strict=True)]
        kernel = plan.layers[0].kernel
        is_small = any(n < max(taps, plan.stride) for n, taps in zip(smallest, kernel, strict=True))
        if is_small and (plan.axes > 1 or len(self.sizes) == 1):
            raise ValueError(
                f"a signal of size {tuple(smallest)} is smaller than kernel_size {kernel} or the "
                "stride. Channels come before the size."
            )
        self.window = self._window(smallest)
        most = max(layer.atoms for layer in plan.layers)
        most_samples = max(_MOST_DENSE_CODES // most, _LEAST_SAMPLES)
        self.wanted = min(max(_SAMPLES_PER_ATOM * most, _LEAST_SAMPLES), most_samples)
        self._most_whole = math.inf if plan.axes else 2 * most_samples
        if plan.axes:
            self.wanted = min(_MOST_POSITIONS, _MOST_CODES // plan.layers[0].atoms + 1)
            if plan.fixes_size:
                samples = min(plan.layers[-1].atoms, most_samples)
                self.wanted = max(self.wanted, samples * math.prod(smallest))

    def __len__(self) -> int:
        """How many draws hold as much as the data does."""
        return math.ceil(self.positions.sum() / self.wanted)

    @property
    def can_be_whole(self) -> bool:
        is_joinable = len(self.sizes) == 1 or self.plan.axes == 1
        is_small = len(self) <= _BATCHES_TAKEN_WHOLE and self.positions.sum() <= self._most_whole
        return is_joinable and bool(is_small)

    def whole(self) -> Array:
        return self._joined([self.chunks.read(chunk) for chunk in range(len(self.positions))])

    def draw(self, random: np.random.Generator) -> Array:
        """Random samples, or windows of them. Every position is about as likely as any other."""
        parts, held, ends = [], 0, self.positions.cumsum()
        while held < self.wanted:
            chunk = int(ends.searchsorted(random.integers(ends[-1]), side="right"))
            count, _, *size = self.chunks.shapes[chunk]
            sides = [min(pair) for pair in zip(size, self.window, strict=True)]
            share = math.ceil(self.wanted / min(_CHUNKS_PER_BATCH, len(ends)) / math.prod(sides))
            if sides == size:
                rows = random.choice(count, min(share, count), replace=False)
                new = [self.chunks.read(chunk, np.sort(rows))]
            else:
                new = [self._cut(chunk, sides, random) for _ in range(share)]
            parts += new
            held += sum(part[:, 0].size for part in new)
        return self._joined(parts)

    def draw_nonzero(self, random: np.random.Generator) -> Array:
        """A batch that is not all zero or missing, if a few passes' worth of draws hold one."""
        for _ in range(min(_PASSES_SEARCHED * len(self), _MOST_DRAWS_SEARCHED)):
            if np.nan_to_num(batch := self.draw(random)).any():
                break
        return batch

    def draw_first(self, random: np.random.Generator) -> Array:
        """Signals to start the atoms from. One dense layer gets a sample for each of its atoms."""
        first, (layer, *deeper) = self.draw_nonzero(random), self.plan.layers
        if layer.kernel or deeper:
            return first
        missing = min(layer.atoms, self.positions.sum()) - len(first)
        more = [self.draw(random) for _ in range(math.ceil(missing / self.wanted))]
        return np.concatenate([first, *more])

    def _cut(self, chunk: int, sides: list[int], random: np.random.Generator) -> Array:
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
        wanted = [max(_WINDOW[plan.axes], _WINDOW_IN_FILTERS * span) for span in plan.reach]
        sides = [self._fast_size(side) for side in wanted]
        if plan.axes == 1 and len(self.sizes) > 1:
            return sides
        return [min(side, n - n % plan.stride) for side, n in zip(sides, smallest, strict=True)]

    def _fast_size(self, least: int) -> int:
        stride = self.plan.stride
        return stride * int(next_fast_len(math.ceil(least / stride), real=True))

    def _joined(self, parts: list[Array]) -> Array:
        """Recordings of several lengths go end to end, with missing gaps that no filter spans."""
        stride = self.plan.stride
        if len({part.shape[2:] for part in parts}) == 1:
            return padded(np.concatenate(parts), self.plan)
        recordings = [recording for part in parts for recording in part]
        rooms = np.array([recording.shape[1] + self.plan.reach[0] - 1 for recording in recordings])
        rooms += -rooms % stride
        shape = 1, len(recordings[0]), self._fast_size(rooms.sum())
        joined = np.full(shape, np.nan, self.chunks.dtype)
        for recording, start in zip(recordings, rooms.cumsum() - rooms, strict=True):
            joined[0, :, start : start + recording.shape[1]] = recording
        return joined


def padded(signals: Array, plan: Plan) -> Array:
    """Missing values make each size up to a multiple of the stride."""
    padding = [(0, 0), (0, 0), *((0, -side % plan.stride) for side in signals.shape[2:])]
    return np.pad(signals, padding, constant_values=np.nan) if np.any(padding) else signals
