"""Converting arrays for the kernel. Every array's shape is checked before its pointer is used."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from deepadmm.backends.native.library import Geometry

Array = NDArray[Any]


def address(array: Array | None, shape: Sequence[int], dtype: DTypeLike) -> int | None:
    """Return a checked pointer. The caller must keep ``array`` alive while the kernel uses it."""
    if array is None:
        return None
    if array.shape != tuple(shape) or array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError(
            f"The native kernel needs a contiguous {np.dtype(dtype)} array of shape "
            f"{tuple(shape)}, but got {array.dtype} {array.shape}."
        )
    return array.ctypes.data


def channels_last(values: Tensor) -> Array:
    """Convert (n, channels, *size) to contiguous (n, *size, channels). Copy only if necessary."""
    return np.ascontiguousarray(np.moveaxis(values.numpy(force=True), 1, -1))


def channels_first(array: Array) -> Tensor:
    """Undo ``channels_last``, without copying."""
    return torch.from_numpy(array).movedim(-1, 1)


def spread(values: Tensor, count: int, dtype: DTypeLike) -> Array:
    """Broadcast a scalar or (count,) to a new array of shape (count,)."""
    return np.full(count, values.numpy(force=True), dtype)


def geometry_of(
    filters: Array,
    code_size: Sequence[int],
    stride: Sequence[int] = (),
    origin: Sequence[int] = (),
    phases: Sequence[int] = (),
) -> Geometry:
    """Describe ``filters``, (atoms, *kernel, channels), in 3-D. The added axes come first."""
    atoms, *kernel, channels = filters.shape
    if not 1 <= len(kernel) == len(code_size) <= 3 or min(*filters.shape, *code_size) < 1:
        raise ValueError(f"Filters of shape {filters.shape} do not fit codes of size {code_size}.")
    if channels % math.prod(phases):
        raise ValueError(f"{channels} channels cannot hold the phases of a stride of {phases}.")

    def full(values: Sequence[int], fill: int) -> tuple[int, ...]:
        return (*[fill] * (3 - len(values)), *values)

    extents = full(code_size, 1), full(kernel, 1), full(stride, 1), full(origin, 0), full(phases, 1)
    return Geometry(*extents, channels, atoms)
