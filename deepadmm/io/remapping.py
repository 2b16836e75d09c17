"""Mapping a file again without parsing its header, for folders of thousands of shards."""

import mmap
import os

import numpy as np

from deepadmm.io.atomic import PathLike


class Remapper:
    """Maps a whole array of ``map_array`` again on each call, and holds no file open."""

    def __init__(self, array: np.memmap, path: PathLike) -> None:
        self._path, self._version = os.path.abspath(path), _version(os.stat(path))
        self._shape, self._dtype, self._offset = array.shape, array.dtype, array.offset
        self._strides = array.strides

    def __call__(self) -> np.ndarray | None:
        """Return the read-only array, or None if its file has changed."""
        with open(self._path, "rb", buffering=0) as file:
            if _version(os.fstat(file.fileno())) != self._version:
                return None
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(self._shape, self._dtype, pages, self._offset, self._strides)


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
