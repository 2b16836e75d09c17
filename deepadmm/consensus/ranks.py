"""Sums over the processes that share a problem."""

from datetime import timedelta
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from deepadmm.utils.checks import positive_number

# In these versions, an operation uses its group's timeout, and the process cannot exit meanwhile.
_GLOO_IGNORES_TIMEOUTS = torch.__version__ < "2.9"
# The default group is therefore copied once for each timeout.
_copies: WeakKeyDictionary[Any, dict[float, Any]] = WeakKeyDictionary()


class Ranks:
    """``distributed`` is False for one process, True for the default group, or a process group."""

    def __init__(self, distributed: Any, timeout: float) -> None:
        if distributed is True and not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group first")
        self.group = dist.group.WORLD if distributed is True else distributed or None
        self.timeout = positive_number("timeout", timeout)
        if distributed is True and _GLOO_IGNORES_TIMEOUTS and dist.get_backend() == "gloo":
            copies = _copies.setdefault(self.group, {})
            if self.timeout not in copies:
                copies[self.timeout] = dist.new_group(timeout=timedelta(seconds=self.timeout))
            self.group = copies[self.timeout]

    def sum(self, values: Tensor) -> Tensor:
        """Sum ``values`` over the ranks in place, with one all-reduce."""
        if self.group is None:
            return values
        self._check_device(values)
        options = dist.AllreduceOptions()
        options.timeout = timedelta(seconds=self.timeout)
        try:
            work = self.group.allreduce([values], options)
            if values.is_cpu and _GLOO_IGNORES_TIMEOUTS:
                work.wait(options.timeout)
            else:
                work.wait()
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
                f"the data is on {values.device.type}, but the process group ({backends}) sends "
                f"only tensors on {' or '.join(devices)}. Move X and y there, or pass "
                "distributed=torch.distributed.new_group(backend='gloo')"
            )
