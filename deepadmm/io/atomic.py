"""Atomic writes, and checks that an output does not replace a file by accident."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from deepadmm.io.partial_files import partial_file

PathLike = str | os.PathLike[str]
Hook = Callable[[Path, Path], None]

_hook: ContextVar[Hook | None] = ContextVar("before_renaming", default=None)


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
    with partial_file(target) as temporary:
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
