"""Rows that are streamed from a file, or from a folder of shards, of any size."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepadmm.data.sources import base
from deepadmm.data.sources.base import Batch, Source
from deepadmm.data.stream import SignalFiles
from deepadmm.estimators.dictionary.row_sources import StoredRows
from deepadmm.estimators.dictionary.shuffling import BlockShuffle


class Shards(Source):
    """Training runs in shuffled passes. Random rows from all the shards are held out."""

    # The ranks share one series of passes, and workers would each need a shuffle buffer.
    is_sequential = True

    def __init__(self, path: Path, key: str | None, validation: int | None) -> None:
        files = SignalFiles(path, key=key, rows=True)
        self._rows = StoredRows(files, files.paths)
        self.signal_shape, count = (self._rows.features,), self._rows.count
        size = base.held_out_count(count, validation)
        self._held_out = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
        self._shuffle: BlockShuffle | None = None

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        return self.draw_at(0, count, (int(random.integers(2**62)),), random)

    def draw_at(
        self, start: int, count: int, shuffle_seed: tuple[int, ...], random: np.random.Generator
    ) -> Batch:
        if self._shuffle is None or self._shuffle.seed != shuffle_seed:
            self._shuffle = BlockShuffle(self._rows, shuffle_seed, self._held_out)
        return {"clean": self._shuffle.rows_at(start, count).float()}

    def validation_batches(self, random: np.random.Generator) -> Iterator[Batch]:
        for start in range(0, len(self._held_out), base.VALIDATION_BATCH):
            rows = self._held_out[start : start + base.VALIDATION_BATCH]
            yield {"clean": self._rows.read(rows).float()}
