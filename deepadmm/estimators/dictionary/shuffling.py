"""Shuffling rows that do not fit in memory, through a buffer of bounded size."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from deepadmm.estimators.dictionary.row_sources import Indices, IteratedRows, StoredRows

# A saved position depends on these numbers, so a change to them breaks exact resuming.
_BUFFER_ENTRIES, _MAX_BUFFER_ROWS, _BLOCKS_PER_BUFFER = 2**26, 2**20, 1024


def _buffer_rows(features: int) -> int:
    return min(max(_BUFFER_ENTRIES // features, _BLOCKS_PER_BUFFER), _MAX_BUFFER_ROWS)


class BlockShuffle:
    """An endless series of shuffled passes over stored rows, which can be read from any position.

    A pass fills the buffer F times. The rows are cut into about 1,024 equal stretches, and each
    stretch into F blocks of consecutive rows. A fill reads one random, unused block from every
    stretch, and shuffles their rows. So each fill covers all the shards evenly, and a disk sees
    about 1,024 reads for each. The order depends only on the seed and the shape of the data.

    The sorted row numbers in ``held_out`` are left out of every pass.
    """

    def __init__(
        self, source: StoredRows, seed: Sequence[int], held_out: Indices | None = None
    ) -> None:
        self.source, self.seed = source, tuple(seed)
        held_out = np.empty(0, np.int64) if held_out is None else held_out
        self.count = source.count - len(held_out)
        self._kept_before = held_out - np.arange(len(held_out))
        self._block = max(_buffer_rows(source.features) // _BLOCKS_PER_BUFFER, 1)
        self._fills = math.ceil(self.count / (self._block * _BLOCKS_PER_BUFFER))
        # The loaded fill: its positions, its rows in increasing order, and their shuffled order.
        self._span, self._rows, self._order = range(0), held_out[:0], held_out[:0]
        self._buffer: Tensor | None = None

    def rows_at(self, position: int, count: int) -> Tensor:
        """Return the ``count`` rows that follow the first ``position`` rows of the series."""
        parts, end = [], position + count
        while position < end:
            if position not in self._span:
                self._fill(position)
            places = self._order[position - self._span.start : end - self._span.start]
            rows = self._rows[places]
            if self._buffer is None:
                values = self.source.read_stored(rows)
            else:
                values = self._buffer.index_select(0, torch.from_numpy(places))
            parts.append(self.source.checked(values, rows))
            position += len(places)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _fill(self, position: int) -> None:
        number, offset = divmod(position, self.count)
        random, fills = np.random.default_rng([*self.seed, number, 0]), self._fills
        stretches, rest = divmod(self.count, fills * self._block)
        turns, shifts = random.permutation(fills), random.integers(fills, size=stretches)
        # The rows after the last whole stretch are shared out evenly too.
        edges = self.count - rest + np.arange(fills + 1) * rest // fills
        ends = np.cumsum(stretches * self._block + np.diff(edges)[turns])
        fill = int(ends.searchsorted(offset, side="right"))
        turn = turns[fill]
        blocks = np.arange(stretches) * fills + (turn + shifts) % fills
        rows = (blocks[:, None] * self._block + np.arange(self._block)).ravel()
        rows = np.concatenate([rows, np.arange(edges[turn], edges[turn + 1])])
        rows += self._kept_before.searchsorted(rows, side="right")
        self._span = range(0)  # A read that fails must not leave a half-filled buffer in use.
        if self.source.needs_buffer and not np.array_equal(rows, self._rows):
            self._rows = rows[:0]
            self._read(rows)
        self._rows = rows
        self._order = np.random.default_rng([*self.seed, number, fill + 1]).permutation(len(rows))
        end = number * self.count + int(ends[fill])
        self._span = range(end - len(rows), end)

    def _read(self, rows: Indices) -> None:
        if self._buffer is None:
            shape = math.ceil(self.count / self._fills), self.source.features
            self._buffer = torch.empty(shape, dtype=self.source.stored_type, device="cpu")
        self.source.read_stored(rows, self._buffer)


class StreamShuffle:
    """Draws random rows from a buffer, and tops it up from an iterable.

    The buffer is emptied at the end of a pass, so each pass gives every row exactly once.
    """

    def __init__(self, source: IteratedRows, seed: Sequence[int]) -> None:
        self.source, self._random = source, np.random.default_rng([*seed, 0])
        self._sample_seed = [*seed, 1]
        capacity = _buffer_rows(source.features)
        self._buffer = torch.empty(capacity, source.features, dtype=source.dtype, device="cpu")
        # The first ``_size`` of these rows of the buffer are in use, so no row ever has to move.
        self._slots = np.arange(capacity)
        self._size, self._waiting = 0, self._buffer[:0]
        self._pieces: Iterator[Tensor] | None = None
        self._read_in_pass, self._is_used_up = 0, False
        # The number of rows in a pass, once one has been read to its end.
        self.count: int | None = None

    def sample(self, count: int) -> Tensor:
        """Return random rows of the buffer, and leave them in it."""
        self._top_up()
        random = np.random.default_rng(self._sample_seed)
        places = random.choice(self._size, min(count, self._size), replace=False)
        return self._buffer[torch.from_numpy(self._slots[places])]

    def draw(self, count: int) -> Tensor | None:
        parts: list[Tensor] = []
        self._top_up()
        count = min(count, self.count or count)
        while count and self._size:
            parts.append(self._remove(min(count, self._size)))
            if count := count - len(parts[-1]):
                self._top_up()
        return (parts[0] if len(parts) == 1 else torch.cat(parts)) if parts else None

    def _remove(self, count: int) -> Tensor:
        places = self._random.choice(self._size, count, replace=False)
        drawn, self._size = self._slots[places], self._size - count
        is_gap, last = places < self._size, self._slots[self._size : self._size + count]
        self._slots[places[is_gap]] = np.delete(last, places[~is_gap] - self._size)
        last[:] = drawn
        return self._buffer.index_select(0, torch.from_numpy(drawn))

    def _top_up(self) -> None:
        if self._pieces is None and not (self._size or self._is_used_up):
            self._pieces, self._read_in_pass = self.source.in_order(_BLOCKS_PER_BUFFER), 0
        while self._pieces is not None and (room := len(self._buffer) - self._size):
            if not len(self._waiting):
                if (piece := next(self._pieces, None)) is None:
                    self._pieces, self._is_used_up = None, not self._read_in_pass
                    self.count = self._read_in_pass or self.count
                    break
                self._waiting, self._read_in_pass = piece, self._read_in_pass + len(piece)
            new, self._waiting = self._waiting[:room], self._waiting[room:]
            self._buffer.numpy()[self._slots[self._size : self._size + len(new)]] = new.numpy()
            self._size += len(new)
        if self._is_used_up and self.count is None:
            raise ValueError("the iterable's batches hold no rows")
