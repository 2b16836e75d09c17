"""Writing the results of a long job to files that another program may have locked."""

import errno
import itertools
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from deepadmm.io.atomic import write_atomically

Writer = Callable[[Path], object]

# Indexers and virus scanners release a new file within this time.
_LAST_WAIT_SECONDS = 0.5


class RetryingFolder:
    """An output folder. A locked file causes one warning, and ``finish`` writes it again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._pending: dict[str, Writer] = {}

    def write(self, name: str, writer: Writer) -> None:
        try:
            writer(self.path / name)
        except OSError as error:
            if not is_locked(error):
                raise
            if name not in self._pending:
                warnings.warn(
                    f"{self.path / name} cannot be replaced ({error.strerror}). If another "
                    "program has it open, close it. The job continues, and will write the file "
                    "later.",
                    stacklevel=1,
                )
            self._pending[name] = writer
        else:
            self._pending.pop(name, None)

    def write_bytes(self, name: str, content: bytes) -> None:
        self.write(name, lambda path: write_atomically(path, content))

    def finish(self) -> dict[str, Path]:
        """Retry the locked files. Write any still locked to numbered names, and return those."""
        if self._pending:
            time.sleep(_LAST_WAIT_SECONDS)
        for name, writer in list(self._pending.items()):
            self.write(name, writer)
        copies = {}
        for name, writer in self._pending.items():
            path = self.path / name
            numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
            copy = copies[name] = next(each for each in numbered if not each.exists())
            writer(copy)
            warnings.warn(f"{path} is still locked, so its last version is {copy}", stacklevel=1)
        self._pending.clear()
        return copies


def is_locked(error: OSError) -> bool:
    """Recognise a locked file. Windows reports a permission error, and network drives EBUSY."""
    return isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)
