"""Rows for a learner, shuffled or in order, from data that may be far larger than memory."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from deepadmm.estimators.dictionary.row_sources import StoredRows, row_source
from deepadmm.estimators.dictionary.shuffling import BlockShuffle, StreamShuffle
from deepadmm.utils.checks import positive_integer


class RowStream:
    """Shuffled batches of rows. Each pass gives every row once.

    Args:
        X: One of the following. NaN or infinity raises an error that names the file and the row.

            - An array, a memory map, a DataFrame, or a tensor on any device. It may be float16 or
              bfloat16. Its shape is (rows, features), or (sequences, positions, features), which
              gives a row for each position. A sparse matrix is refused.
            - A list of such arrays, or the ``Chunks`` of ``SignalFiles(..., rows=True)``.
            - An iterable of such arrays, of any sizes, such as a generator or a DataLoader. Of a
              batch that is a tuple, the first part is used. The rows are shuffled only within a
              buffer of 2²⁶ entries, which is 87,381 rows of 768 features.
        seed: With the shape of the data, it fixes the order, however the rows are stored.

    Attributes:
        features: The length of a row.
        count: The number of rows, or None for an iterable.
        dtype: The type of every batch: ``torch.float64`` for float64 data and wide integers, and
            otherwise ``torch.float32``.
        position: The number of rows that have been drawn.
    """

    def __init__(self, X: Any, seed: int) -> None:
        source = row_source(X)
        self.features, self.count, self.dtype = source.features, source.count, source.dtype
        self.position = 0
        self._shuffle = (
            BlockShuffle(source, [seed])
            if isinstance(source, StoredRows)
            else StreamShuffle(source, [seed])
        )
        self._seed = int(seed)

    def draw(self, n: int) -> Tensor | None:
        """Return the next ``n`` rows as a new CPU tensor, or None once an iterator is used up.

        Arrays, files and iterables that can restart go round again, and a batch may span two
        passes. It is smaller than ``n`` only if a whole pass is, or at the end of an iterator.
        """
        positive_integer("n", n)
        if isinstance(self._shuffle, StreamShuffle):
            rows = self._shuffle.draw(n)
        else:
            rows = self._shuffle.rows_at(self.position, min(n, self._shuffle.count))
        self.position += 0 if rows is None else len(rows)
        return rows

    def sample(self, n: int) -> Tensor:
        """Return up to ``n`` distinct random rows, without changing what ``draw`` returns.

        For arrays and files, they are always the first rows of the first pass. For an iterable,
        they come from the buffer, so there are at most as many as it holds.
        """
        positive_integer("n", n)
        if isinstance(self._shuffle, StreamShuffle):
            return self._shuffle.sample(n)
        return self._shuffle.rows_at(0, min(n, self._shuffle.count))

    @property
    def passes(self) -> float:
        """The rows drawn, divided by those in a pass. It is 0 until an iterable's end is seen."""
        return self.position / self._shuffle.count if self._shuffle.count else 0.0

    def state(self) -> dict[str, int | None]:
        """Return what ``restore`` needs, as a small dictionary that JSON can hold."""
        shape = {"count": self.count, "features": self.features}
        return {"seed": self._seed, "position": self.position, **shape}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from a ``state``. Arrays and files then give exactly the rows that were next.

        An iterable cannot be rewound, so it continues with its own next batch.
        """
        if (state["count"], state["features"]) != (self.count, self.features):
            before, now = (_describe(each) for each in (state, self.state()))
            raise ValueError(f"the saved run read {before}, but the data is now {now}")
        self.position = state["position"]
        if isinstance(self._shuffle, BlockShuffle) and state["seed"] != self._seed:
            self._seed = state["seed"]
            self._shuffle = BlockShuffle(self._shuffle.source, [self._seed])


def rows_in_order(X: Any, size: int) -> Iterator[Tensor]:
    """Yield the rows of any input of ``RowStream`` once, in order, ``size`` or fewer at a time.

    They are CPU tensors. To know ``count`` and ``features`` first, wrap X with ``row_source``,
    and pass the result.
    """
    return row_source(X).in_order(positive_integer("size", size))


def _describe(state: Mapping[str, Any]) -> str:
    rows = "an iterable's rows" if state["count"] is None else f"{state['count']:,} rows"
    return f"{rows} of {state['features']} features"
