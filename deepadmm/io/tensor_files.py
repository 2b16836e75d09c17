"""The header of a ``.safetensors`` file, which says where each tensor can be memory-mapped.

The safetensors package cannot give NumPy a bfloat16 tensor, or a view that it does not copy.
"""

import json
import math
import os
from typing import IO, Any

import numpy as np

from deepadmm.io.errors import FormatError
from deepadmm.utils.bfloat16 import BFLOAT16

SUFFIX = ".safetensors"
_MAX_HEADER_BYTES = 100_000_000  # the format's own limit
_TYPES = {
    "BOOL": np.dtype(bool),
    "BF16": BFLOAT16,
    "C64": np.dtype("<c8"),
    **{f"F{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
    **{f"{k.upper()}{8 * size}": np.dtype(f"<{k}{size}") for k in "iu" for size in (1, 2, 4, 8)},
}


class TensorFile:
    """An open ``.safetensors`` file, with the ``names`` of its tensors."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        file.seek(0)
        length = int.from_bytes(file.read(8), "little")
        if length > min(_MAX_HEADER_BYTES, self._size - 8):
            raise ValueError("its header does not fit in it")
        self._entries: dict[str, Any] = json.loads(file.read(length))
        self._entries.pop("__metadata__", None)
        self.names, self._start = list(self._entries), 8 + length

    def map(self, name: str) -> np.ndarray:
        """Memory-map one tensor in its stored type. The map outlives the open file."""
        entry = self._entries[name]
        if entry["dtype"] not in _TYPES:
            raise FormatError(
                f"{name!r} has the type {entry['dtype']}, which cannot be read; save it as "
                "bfloat16, float16 or float32"
            )
        dtype, shape = _TYPES[entry["dtype"]], tuple(entry["shape"])
        begin, end = entry["data_offsets"]
        size = math.prod(shape) * dtype.itemsize
        if begin < 0 or end - begin != size or self._start + end > self._size:
            raise ValueError(f"it lacks the {size:,} bytes of {name!r}")
        if not size:
            return np.empty(shape, dtype)
        return np.memmap(self._file, dtype, "r", self._start + begin, shape)
