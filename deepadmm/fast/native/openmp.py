"""Getting PyTorch's threads off the cores that the kernel is about to use."""

import ctypes
import functools
import sys
from collections.abc import Callable

_SOFT_PAUSE = 1


def rest_idle_threads() -> None:
    """GNU OpenMP's threads spin for milliseconds after an operation. The next restarts them."""
    if pause := _pause():
        pause(_SOFT_PAUSE)


@functools.cache
def _pause() -> Callable[[int], int] | None:
    """OpenMP 5's own call for this, from the runtime that PyTorch has loaded."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
