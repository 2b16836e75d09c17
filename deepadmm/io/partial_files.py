"""Hidden files for unfinished outputs, and their removal after a process is killed.

A writer holds a lock for as long as its partial file exists. The operating system releases the lock
when the process dies, so a partial file whose lock is free is a leftover.
"""

import os
import platform
import re
import secrets
import signal
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from deepadmm.io.process_lock import try_lock

_NAME = re.compile(r"\.partial-(?P<output>[0-9a-f]{8})-(?P<host>[0-9a-f]{8})-[0-9a-f]{12}\.tmp")
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# The ID of the process that writes each partial file. A forked child inherits this dictionary.
_writers: dict[Path, int] = {}


@contextmanager
def partial_file(target: Path) -> Iterator[Path]:
    """Yield the name of a hidden file beside ``target``, and remove that file afterwards.

    The name does not end in the target's suffix, so that a pattern like ``*.png`` never finds it.
    """
    output, host = _tag(target.name), _tag(platform.node())
    _remove_leftovers(target.parent, output, host)
    path = target.with_name(f".partial-{output}-{host}-{secrets.token_hex(6)}.tmp")
    with _cleaning_up_on_signals():
        try:
            _writers[path] = os.getpid()
            with try_lock(_lock_file(path)):
                yield path
        finally:
            _remove(path)
            _writers.pop(path, None)


def _remove_leftovers(folder: Path, output: str, host: str) -> None:
    """Remove leftovers of this host or this output. Locks may not be visible to other hosts."""
    try:
        names = os.listdir(folder)
    except OSError:  # a folder can be writable without being readable
        return
    for match in filter(None, map(_NAME.fullmatch, names)):
        if match["output"] == output or match["host"] == host:
            path = folder / match[0]
            with suppress(OSError, NotImplementedError):  # filelock's Timeout is an OSError
                with FileLock(_lock_file(path), timeout=0):
                    path.unlink(missing_ok=True)
                _remove(path)


@contextmanager
def _cleaning_up_on_signals() -> Iterator[None]:
    """Remove the partial files on SIGTERM or SIGHUP, unless the program has its own handler."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in _STOP_SIGNALS:
                if signal.getsignal(number) is signal.SIG_DFL:
                    restore.callback(signal.signal, number, signal.SIG_DFL)
                    signal.signal(number, _clean_up_and_stop)
        yield


def _clean_up_and_stop(number: int, _: object) -> None:
    for path, process in list(_writers.items()):
        if process == os.getpid():
            _remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    raise SystemExit(128 + number)  # a container's first process survives the default action


def _remove(path: Path) -> None:
    for each in (path, _lock_file(path)):
        with suppress(OSError):
            each.unlink()


def _lock_file(path: Path) -> Path:
    """Name a separate lock file, because Windows and SMB cannot write to a locked file."""
    return path.with_suffix(".lock")


def _tag(name: str) -> str:
    return f"{zlib.crc32(os.fsencode(name)):08x}"
