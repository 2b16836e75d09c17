"""Sums over the processes that share a problem."""

from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch import Tensor

from deepadmm.solver.checks import positive_number


class Ranks:
    """One process alone, the default process group (True), or a group of your own."""

    def __init__(self, distributed: Any, timeout: float) -> None:
        if distributed is True and not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group first")
        self.group = dist.group.WORLD if distributed is True else distributed or None
        self.timeout = positive_number("timeout", timeout)

    def sum(self, values: Tensor) -> Tensor:
        """One all-reduce, in place."""
        if self.group is None:
            return values
        self._check_device(values)
        options = dist.AllreduceOptions()
        options.timeout = timedelta(seconds=self.timeout)
        try:
            self.group.allreduce([values], options).wait()
        except RuntimeError as error:
            raise ConnectionError(
                f"rank {self.group.rank()} lost the others: one has died, or has been silent for "
                f"timeout={self.timeout:g} seconds"
            ) from error
        return values

    def _check_device(self, values: Tensor) -> None:
        backends = dist.get_backend_config(self.group)  # such as "cpu:gloo,cuda:nccl"
        devices = [backend.partition(":")[0] for backend in backends.split(",")]
        if values.device.type not in devices:
            raise ValueError(
                f"the data is on {values.device.type}, and the process group ({backends}) sends "
                f"only tensors on {' or '.join(devices)}. Move X and y there, or pass "
                "distributed=torch.distributed.new_group(backend='gloo')"
            )
