"""bfloat16 in NumPy, which has no such type and holds each value as two opaque bytes."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# ml_dtypes and JAX save bfloat16 as this type, and np.load returns it.
BFLOAT16 = np.dtype("V2")


def is_bfloat16(dtype: np.dtype) -> bool:
    return dtype == BFLOAT16 or dtype.name == "bfloat16"


def from_bfloat16(values: NDArray[Any]) -> NDArray[Any]:
    """Convert bfloat16 to float32, which is exact. Any other array is returned unchanged."""
    if not is_bfloat16(values.dtype):
        return values
    bits = np.array(values.view(np.uint16), np.uint32)
    bits <<= 16
    return bits.view(np.float32)


def share_as_tensor(values: NDArray[Any]) -> Tensor:
    """Return a tensor with the memory of a writable array, which may hold bfloat16."""
    if is_bfloat16(values.dtype):
        return torch.from_numpy(values.view(np.int16)).view(torch.bfloat16)
    return torch.from_numpy(values)


def looks_like_bfloat16(values: NDArray[Any]) -> bool:
    """Return whether 16-bit integers are probably the bits of signed bfloat16 values.

    Such bits have both signs, and nearly all their exponents lie in a sixth of the possible range.
    """
    if values.dtype.kind not in "iu" or values.dtype.itemsize != 2:
        return False
    bits = values[values != 0].astype(np.uint16)
    if len(bits) < 64:
        return False
    exponents = (bits >> 7 & 0xFF).astype(int) - 127
    is_moderate = (exponents > -28) & (exponents < 14)
    return bool(is_moderate.mean() > 0.99 and 0.1 < (bits >> 15).mean() < 0.9)
