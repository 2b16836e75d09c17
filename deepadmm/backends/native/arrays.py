"""Converting arrays for the kernel. Every array's shape is checked before its pointer is used."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

Array = NDArray[Any]

_HUGE_PAGES_FROM, _CACHE_LINE = 2**22, 64


def address(
    values: Array | Tensor | None, shape: Sequence[int], dtype: DTypeLike | torch.dtype
) -> int | None:
    """Return a checked pointer. The caller must keep ``values`` alive while the kernel uses it."""
    if values is None:
        return None
    if isinstance(values, Tensor):
        is_plain, pointer = values.is_cpu and values.is_contiguous(), values.data_ptr()
    else:
        is_plain, pointer = values.flags.c_contiguous, values.ctypes.data
    if not is_plain or values.shape != tuple(shape) or values.dtype != dtype:
        name = dtype if isinstance(dtype, torch.dtype) else np.dtype(dtype)
        raise ValueError(
            f"The native kernel needs a contiguous {name} array of shape {tuple(shape)} on the "
            f"CPU, but got {values.dtype} {tuple(values.shape)}."
        )
    return pointer


def empty_tensor(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Allocate on the CPU. NumPy asks for huge pages for a large array, which saves page faults."""
    if math.prod(shape) * dtype.itemsize < _HUGE_PAGES_FROM:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(aligned_array(shape, f"f{dtype.itemsize}", np.empty))


def padded_to(values: Tensor, shape: Sequence[int], fill: float = 0.0) -> Tensor:
    """Extend each axis at its end to reach ``shape``."""
    if values.shape == tuple(shape):
        return values
    sizes = zip(values.shape[::-1], shape[::-1], strict=True)
    return F.pad(
        values, [extra for size, whole in sizes for extra in (0, whole - size)], value=fill
    )


def channels_last(values: Tensor) -> Array:
    """Convert (n, channels, *size) to contiguous (n, *size, channels). Copy only if necessary."""
    return np.ascontiguousarray(np.moveaxis(values.numpy(force=True), 1, -1))


def channels_first(array: Array) -> Tensor:
    """Undo ``channels_last``, without copying."""
    return torch.from_numpy(array).movedim(-1, 1)


def aligned_array(
    shape: Sequence[int], dtype: DTypeLike, allocate: Callable[..., Array] = np.zeros
) -> Array:
    """Return an array that starts on a cache line, so that no SIMD vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(shape)


def spread(values: Tensor, count: int, dtype: DTypeLike) -> Array:
    """Broadcast a scalar or (count,) to a new array of shape (count,)."""
    return np.full(count, values.numpy(force=True), dtype)
