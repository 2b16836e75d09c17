"""The order of a run's batches, and the number of processes that prepare them."""

import itertools
import multiprocessing
from collections.abc import Iterator

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import suggested_max_num_workers

# Each worker has its own cache of images, so more workers would take too much memory.
_MAX_WORKERS = 12


class BatchNumbers:
    """An endless sampler that starts after the batches that the trainer has already used."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        yield from itertools.count(self.trainer.global_step * self.trainer.accumulate_grad_batches)


def spare_cores(trainer: Trainer) -> int:
    # Training on a CPU leaves no spare core, and a daemon process may not have children.
    if trainer.strategy.root_device.type == "cpu" or multiprocessing.current_process().daemon:
        return 0
    return min(suggested_max_num_workers(trainer.num_devices), _MAX_WORKERS)
