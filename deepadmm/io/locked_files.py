"""Results of long work, in files that another program may hold open, as spreadsheets do."""

import errno
import itertools
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from deepadmm.io.atomic import atomic_write

Writer = Callable[[Path], object]

# Indexers and virus scanners let go of a new file within moments.
_LAST_WAIT_SECONDS = 0.5


class RetryingFolder:
    """A file that is locked gets one warning, and another try at ``finish``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._waiting: dict[str, Writer] = {}

    def write(self, name: str, writer: Writer) -> None:
        try:
            writer(self.path / name)
        except OSError as error:
            if not is_locked(error):
                raise
            if name not in self._waiting:
                warnings.warn(
                    f"{self.path / name} cannot be replaced ({error.strerror}). If another program "
                    "has it open, close it. The work goes on, and it will be written later.",
                    stacklevel=1,
                )
            self._waiting[name] = writer
        else:
            self._waiting.pop(name, None)

    def write_bytes(self, name: str, content: bytes) -> None:
        def writer(path: Path) -> None:
            with atomic_write(path) as temporary:
                temporary.write_bytes(content)

        self.write(name, writer)

    def finish(self) -> dict[str, Path]:
        """Write what is still locked under a numbered name beside it, and return those paths."""
        if self._waiting:
            time.sleep(_LAST_WAIT_SECONDS)
        for name, writer in list(self._waiting.items()):
            self.write(name, writer)
        spares = {}
        for name, writer in self._waiting.items():
            path = self.path / name
            numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
            spare = spares[name] = next(each for each in numbered if not each.exists())
            writer(spare)
            warnings.warn(f"{path} is still locked, so its last version is {spare}", stacklevel=1)
        self._waiting.clear()
        return spares


def is_locked(error: OSError) -> bool:
    """Windows denies permission to replace an open file, and network drives call it busy."""
    return isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)
