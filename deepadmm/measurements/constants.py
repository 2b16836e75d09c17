"""What is worked out from a fixed matrix, kernel, mask or table is kept while it stays the same."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from deepadmm.utils.checks import is_constant
from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly

Result = TypeVar("Result")

# For each living tensor: a copy of its values, and the results that came from them. Comparing
# values also sees a write through NumPy or ``.data``, which no version counter does.
_known = WeakTensorKeyDictionary()


def remembered(values: Tensor, key: Hashable, compute: Callable[[Tensor], Result]) -> Result:
    """``compute(values)``, done once for each ``key`` until the values change."""
    if not is_constant(values):
        return compute(values)
    entry: tuple[Tensor, dict[Hashable, Any]] | None = _known.get(values)
    with torch.inference_mode(False):  # a later pass may need to save the result for its backward
        if entry is None or entry[0].dtype != values.dtype or not entry[0].equal(values):
            entry = _known[values] = (values.clone(), {})
        snapshot, results = entry
        if key not in results:
            results[key] = compute(snapshot)
    result: Result = results[key]
    return result


def matched(values: Tensor, like: Tensor) -> Tensor:
    """``values`` on the device and at the precision of ``like``, still boolean, real or complex."""
    dtype = values.dtype
    if dtype != torch.bool:
        smallest = torch.cfloat if values.is_complex() else torch.float32
        dtype = torch.promote_types(like.real.dtype, smallest)
    device = like.device
    if values.device == device and values.dtype == dtype:
        return values
    # A fake tensor's company must not outlive its trace.
    if type(like) is not Tensor and not (runs_eagerly() and has_memory(like)):
        return values.to(device, dtype)
    return remembered(values, (device, dtype), lambda source: source.to(device, dtype))


def has_memory(values: Tensor) -> bool:
    """Whether the tensor holds values. Meta and fake tensors do not, nor do those of ``vmap``."""
    try:
        return values.untyped_storage().device.type != "meta" and not is_wrapped(values)
    except RuntimeError:
        return False


def as_signal(values: Tensor, like: Tensor) -> Tensor:
    """With the dtype of ``like``: a real signal sees the real part."""
    return (values if like.is_complex() else values.real).to(like.dtype)
