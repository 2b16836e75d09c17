"""A lock between processes, which the system releases when its holder dies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def try_lock(path: Path, *, wait: bool = False) -> Iterator[bool]:
    """Hold the lock at ``path`` for the block. Yield False if another holder already has it."""
    lock, is_free = FileLock(path, timeout=-1 if wait else 0), True
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        # Some network drives have no locks, and there the work goes on without one.
        is_free = not isinstance(error, Timeout)
    try:
        yield is_free
    finally:
        lock.release()
