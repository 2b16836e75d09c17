"""Getting PyTorch's threads off the cores that the kernel is about to use."""

import ctypes
import functools
import sys
from collections.abc import Callable

_SOFT_PAUSE = 1


def rest_idle_threads() -> None:
    """GNU OpenMP's threads spin for milliseconds after an operation. The next restarts them."""
    # OpenMP ends the process if it cannot restart a thread, so under a cap they keep running.
    if (pause := _pause()) and not _memory_is_capped():
        pause(_SOFT_PAUSE)


def _memory_is_capped() -> bool:
    import resource  # Windows has none

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return any(limit != resource.RLIM_INFINITY for limit in limits)


@functools.cache
def _pause() -> Callable[[int], int] | None:
    """OpenMP 5's own call for this, from the runtime that PyTorch has loaded."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
