"""Advice to the system about the pages of a memory-mapped array. Other arrays are left alone."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray


def memory_map(array: Any) -> mmap.mmap | None:
    """Return the map that holds an array's values, if there is one."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def release_pages(array: Any) -> None:
    """Keep a read-only map's pages out of this process's memory. The system still caches them."""
    pages = memory_map(array)
    if pages is not None and hasattr(mmap, "MADV_DONTNEED") and memoryview(pages).readonly:
        pages.madvise(mmap.MADV_DONTNEED)


def prefetch_rows(array: Any, rows: NDArray[np.int64]) -> None:
    """Start reading these sorted rows of the last axis. A page fault would read far around them."""
    pages = memory_map(array)
    if pages is None or not (hasattr(mmap, "MADV_WILLNEED") and array.flags.c_contiguous):
        return
    offset = array.ctypes.data - np.frombuffer(pages, np.uint8).ctypes.data
    size, gaps = array.shape[-1] * array.itemsize, np.flatnonzero(rows[1:] - rows[:-1] != 1)
    for first, last in zip([rows[0], *rows[gaps + 1]], [*rows[gaps], rows[-1]], strict=True):
        start, end = offset + int(first) * size, offset + int(last + 1) * size
        start -= start % mmap.PAGESIZE
        pages.madvise(mmap.MADV_WILLNEED, start, end - start)
