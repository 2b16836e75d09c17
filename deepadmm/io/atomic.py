"""Atomic writes, and checks that an output does not replace a file by accident.

An unfinished output is a hidden partial file, and its writer holds a lock for as long as it exists.
The lock is released when the process dies, so a partial file whose lock is free is a leftover.
"""

import os
import platform
import re
import secrets
import signal
import stat
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock

from deepadmm.io.process_lock import try_lock

PathLike = str | os.PathLike[str]
Hook = Callable[[Path, Path], None]

_hook: ContextVar[Hook | None] = ContextVar("before_renaming", default=None)
_NAME = re.compile(r"\.partial-(?P<output>[0-9a-f]{8})-(?P<host>[0-9a-f]{8})-[0-9a-f]{12}\.tmp")
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# The ID of the process that writes each partial file. A forked child inherits this dictionary.
_writers: dict[Path, int] = {}


def check_output(path: PathLike, *, inputs: Iterable[PathLike] = (), force: bool = False) -> None:
    """Reject an output that is an input, already exists, or cannot be created.

    ``force`` allows the first two cases. An input is recognised under any of its names and links.
    """
    path = Path(path)
    if path.exists() and not force:
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise ValueError(f"{path} is an input; choose another output, or pass --force")
        raise ValueError(f"{path} already exists; pass --force to replace it")
    if path.is_dir():
        return
    _check_replaceable(path)
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    if not folder.is_dir():
        raise ValueError(f"{path} cannot be written: {folder} is not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"{path} cannot be written: {folder} is read-only")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a hidden file beside ``path``, and rename it to ``path`` on success.

    On failure, the hidden file is removed and ``path`` is unchanged. A new file gets the usual
    permissions, and a replaced file keeps its own. A symbolic link is followed.
    """
    path = Path(path)
    _check_replaceable(path)
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    with _partial_file(target) as temporary:
        try:
            temporary.touch(exist_ok=False)
            # Read the mode now, because some writers replace the file with a private one.
            mode = stat.S_IMODE((target if target.exists() else temporary).stat().st_mode)
            yield temporary
            if hook := _hook.get():
                hook(temporary, path)
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # FAT and some network drives have no permissions
                temporary.chmod(mode)
            temporary.replace(target)
        except OSError as error:
            if error.filename is not None and str(error.filename) != str(temporary):
                raise
            reason = error.strerror or f"could not be written; the disk may be full ({error})"
            raise OSError(error.errno, reason, str(path)) from error


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def before_renaming(hook: Hook) -> Iterator[None]:
    """Call ``hook(hidden_file, path)`` just before each atomic write in this block is renamed."""
    token = _hook.set(hook)
    try:
        yield
    finally:
        _hook.reset(token)


def _check_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a device or a pipe"
        raise ValueError(f"{path} is {kind}; name a file to write")


@contextmanager
def _partial_file(target: Path) -> Iterator[Path]:
    """Yield a hidden path beside ``target``, and remove it afterwards or on a stop signal.

    The name does not end in the target's suffix, so that a pattern like ``*.png`` never finds it.
    """
    output, host = _tag(target.name), _tag(platform.node())
    _remove_leftovers(target.parent, output, host)
    path = target.with_name(f".partial-{output}-{host}-{secrets.token_hex(6)}.tmp")
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in _STOP_SIGNALS:
                if signal.getsignal(number) is signal.SIG_DFL:  # a program's own handler stays
                    undo.callback(signal.signal, number, signal.SIG_DFL)
                    signal.signal(number, _clean_up_and_stop)
        undo.callback(_writers.pop, path, None)
        undo.callback(_remove, path)
        _writers[path] = os.getpid()
        undo.enter_context(try_lock(_lock_file(path)))
        yield path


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
