"""Pausing PyTorch's idle threads, which would compete with the kernel for the cores."""

import ctypes
import functools
import sys
from collections.abc import Callable

_SOFT_PAUSE = 1


def pause_idle_threads() -> None:
    """Stop GNU OpenMP's threads, which spin after each operation. The next one restarts them."""
    # OpenMP ends the process if it cannot restart a thread, which a memory limit may cause.
    if (pause := _pause()) and not _memory_is_capped():
        pause(_SOFT_PAUSE)


def _memory_is_capped() -> bool:
    import resource  # this module does not exist on Windows

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return any(limit != resource.RLIM_INFINITY for limit in limits)


@functools.cache
def _pause() -> Callable[[int], int] | None:
    """Return OpenMP 5's pause function, from the runtime that PyTorch has loaded."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
