"""Results from a fixed tensor on an accelerator, kept without making the host wait for it.

Reading the tensor's values would wait. So the host notices the changes that autograd notices, and
computes again. The device compares the values too, which catches every other change.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from deepadmm.measurements.constants import has_memory
from deepadmm.utils.func_transforms import runs_eagerly

Result = TypeVar("Result")

# For each living tensor: its latest record, and the records that a CUDA graph reads.
_records, _captured = WeakTensorKeyDictionary(), WeakTensorKeyDictionary()


class _Record:
    """A copy of a tensor's values, and the results that came from them."""

    def __init__(self, values: Tensor) -> None:
        self.results: dict[Hashable, Any] = {}
        self.snapshot, self._layout = values.clone(), _layout(values)
        # The version counter is private. But autograd gives a view a new grad_fn whenever the
        # counter has moved, and a detached tensor shares the counter. The view also keeps the
        # memory alive, so that no other tensor can take its address.
        self._view = values.detach().requires_grad_()[...]
        self._node = self._view.grad_fn

    def describes(self, values: Tensor) -> bool:
        return self._layout == _layout(values) and self._view.grad_fn is self._node


def kept_on_device(
    values: Tensor, key: Hashable, compute: Callable[[Tensor], Result]
) -> tuple[Result, Tensor] | None:
    """``compute(values)``, done once for each ``key``, and whether it still holds.

    That flag stays on the device. It is false after a write through ``.data`` or another library,
    and in a CUDA graph that is replayed after any write. The caller must then spoil its output.

    The answer is None if nothing can be kept: for a tensor that needs a gradient, for an inference
    tensor, which has no version counter, under a tracer, and at a first call under graph capture.
    """
    if not runs_eagerly() or values.is_cpu or values.requires_grad:
        return None
    if not has_memory(values) or values.is_inference():
        return None
    is_capturing = _is_capturing(values)
    # A later pass may need to save the result for its backward.
    with torch.inference_mode(False), torch.enable_grad():
        record: _Record | None = _records.get(values)
        if record is None or not record.describes(values):
            if is_capturing:
                return None
            record = _records[values] = _Record(values)
        if key not in record.results:
            if is_capturing:
                return None
            record.results[key] = compute(record.snapshot)
    if is_capturing:  # the graph will read this memory, even after a newer record replaces it
        _captured.setdefault(values, set()).add(record)
    return record.results[key], (record.snapshot == values).all()


def forget_if_changed(values: Tensor) -> None:
    """Compare the values on the host, for a caller that waits for the device anyway."""
    record: _Record | None = _records.get(values)
    if record is not None and not (record.describes(values) and record.snapshot.equal(values)):
        del _records[values]


def _layout(values: Tensor) -> tuple[object, ...]:
    """What an assignment to ``.data`` changes."""
    place = values.device, values.untyped_storage().data_ptr(), values.storage_offset()
    return *place, values.shape, values.stride(), values.dtype


def _is_capturing(values: Tensor) -> bool:
    return values.is_cuda and torch.cuda.is_current_stream_capturing()
