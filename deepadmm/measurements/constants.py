"""A cache of results computed from a fixed matrix, kernel, mask or table.

On a CPU, each use compares the tensor with a copy. This detects even writes through NumPy or
``.data``. On an accelerator, the host would have to wait for that comparison. So the host checks
only the version counter, and the comparison's result stays on the device.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from deepadmm.utils.checks import is_constant
from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly

Result = TypeVar("Result")

# For each live CPU tensor, this holds a copy of its values and the results computed from them.
_cpu_cache = WeakTensorKeyDictionary()
# For each live accelerator tensor, these hold its latest record and those that CUDA graphs read.
_records, _captured = WeakTensorKeyDictionary(), WeakTensorKeyDictionary()


def cached(values: Tensor, key: Hashable, compute: Callable[[Tensor], Result]) -> Result:
    """Return ``compute(values)``, computed once for each ``key`` until the values change."""
    if not is_constant(values):
        return compute(values)
    entry: tuple[Tensor, dict[Hashable, Any]] | None = _cpu_cache.get(values)
    with torch.inference_mode(False):  # a later pass may need to save the result for its backward
        if entry is None or entry[0].dtype != values.dtype or not entry[0].equal(values):
            entry = _cpu_cache[values] = (values.clone(), {})
        snapshot, results = entry
        if key not in results:
            results[key] = compute(snapshot)
    return results[key]


def matched(values: Tensor, like: Tensor) -> Tensor:
    """Move to the device and precision of ``like``. Values stay boolean, real or complex."""
    dtype = values.dtype
    if dtype != torch.bool:
        smallest = torch.cfloat if values.is_complex() else torch.float32
        dtype = torch.promote_types(like.real.dtype, smallest)
    device = like.device
    if values.device == device and values.dtype == dtype:
        return values
    # A tensor made while tracing with fake tensors must not be cached beyond the trace.
    if type(like) is not Tensor and not (runs_eagerly() and _has_memory(like)):
        return values.to(device, dtype)
    return cached(values, (device, dtype), lambda source: source.to(device, dtype))


def _has_memory(values: Tensor) -> bool:
    """Return True if the tensor holds values. Meta, fake and ``vmap`` tensors do not."""
    try:
        return values.untyped_storage().device.type != "meta" and not is_wrapped(values)
    except RuntimeError:
        return False


class _Record:
    """A copy of an accelerator tensor's values, and the results computed from them."""

    def __init__(self, values: Tensor) -> None:
        self.results: dict[Hashable, Any] = {}
        self.snapshot, self._layout = values.clone(), _layout(values)
        # The version counter is private, but a view gets a new grad_fn whenever it changes, and a
        # detached tensor shares it. The view also keeps the memory alive, so that no other tensor
        # can reuse its address.
        self._view = values.detach().requires_grad_()[...]
        self._node = self._view.grad_fn

    def is_current(self, values: Tensor) -> bool:
        return self._layout == _layout(values) and self._view.grad_fn is self._node


def cached_on_device(
    values: Tensor, key: Hashable, compute: Callable[[Tensor], Result]
) -> tuple[Result, Tensor] | None:
    """Return ``compute(values)``, cached for each ``key``, and a flag that says if it is valid.

    The flag stays on the device. It is false after a write through ``.data`` or another library,
    and in a CUDA graph replayed after any write. The caller must then make its output NaN.

    Return None if caching is impossible: for a tensor that needs a gradient, for an inference
    tensor (which has no version counter), under a tracer, or at a first call under graph capture.
    """
    if not runs_eagerly() or values.is_cpu or values.requires_grad:
        return None
    if not _has_memory(values) or values.is_inference():
        return None
    is_capturing = _is_capturing(values)
    # A later pass may need to save the result for its backward.
    with torch.inference_mode(False), torch.enable_grad():
        record: _Record | None = _records.get(values)
        if record is None or not record.is_current(values):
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
    """Drop a stale record by comparing values on the host. This waits for the device."""
    record: _Record | None = _records.get(values)
    if record is not None and not (record.is_current(values) and record.snapshot.equal(values)):
        del _records[values]


def _layout(values: Tensor) -> tuple[object, ...]:
    """Return the properties that an assignment to ``.data`` can change."""
    place = values.device, values.untyped_storage().data_ptr(), values.storage_offset()
    return *place, values.shape, values.stride(), values.dtype


def _is_capturing(values: Tensor) -> bool:
    return values.is_cuda and torch.cuda.is_current_stream_capturing()
