"""Keeping SciPy's BLAS on one thread, where it is not also NumPy's.

Their wheels each hold a BLAS, whose idle threads spin. If calls alternate between the two, those
threads take the cores from each other, and a lasso path takes over ten times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limiters: list[Any] = []  # one for each block that is running, in any thread


@contextmanager
def scipy_on_one_thread() -> Iterator[None]:
    """The limit applies to the whole process, so the last block to end restores the threads."""
    with _lock:
        _limiters.append(_limiters[0] if _limiters else _own_blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()


@cache
def _own_blas() -> Any:
    """A wheel keeps its libraries in ``scipy.libs``, or in ``scipy/.dylibs`` on macOS."""
    loaded, folder = ThreadpoolController(), str(Path(scipy.__file__).resolve().parent)
    paths = [each["filepath"] for each in loaded.select(user_api="blas").info()]
    return loaded.select(filepath=[path for path in paths if path.startswith(folder)])
