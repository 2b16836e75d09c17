"""A stream of batches, and a processor clock that stops while the stream makes them."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor


class Stream:
    """Batches of rows whose cost is left out of `seconds()`."""

    def __init__(self, batches: Iterator[Tensor]) -> None:
        self._batches = batches
        self._excluded = 0.0
        self.rows = 0

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> Tensor:
        start = time.process_time()
        batch = next(self._batches)
        self._excluded += time.process_time() - start
        self.rows += len(batch)
        return batch

    def seconds(self) -> float:
        """The processor time of this process, less the time spent making batches."""
        return time.process_time() - self._excluded


def shuffled(rows: Tensor, size: int) -> Iterator[Tensor]:
    """Yield full batches for ever, in a new order on each pass."""
    while True:
        for index in torch.randperm(len(rows)).split(size)[: len(rows) // size]:
            yield rows[index].float()
