"""Which outputs of an earlier ``restore`` into a folder are finished, so that a rerun can go on.

An output's receipt is a hash of the settings, the input's bytes and the output's bytes. It is
stored before the output appears, so that no kill can fall between the two.
"""

import hashlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from deepadmm.io.atomic import before_renaming
from deepadmm.io.models.saved import MODEL, PRETRAINED

# A receipt is an extended attribute of its output or, where there are none, a line of this file.
RECEIPTS = ".deepadmm-receipts"
_ATTRIBUTE = "user.deepadmm.receipt"
_NO_EFFECT = ("command", "inputs", "output", "force", "device")


class FinishedOutputs:
    """The receipts of the outputs in the folder ``output``, for the command's ``settings``.

    If ``output`` names one file, there is nothing to go on with, and no receipt is kept.
    """

    def __init__(self, output: Path, settings: Mapping[str, object]) -> None:
        self._output, self._file = output, output / RECEIPTS
        # A flag that is not given is left out, so that adding one to the command voids no receipt.
        given = {
            name: _setting(name, value)
            for name, value in settings.items()
            if name not in _NO_EFFECT and value is not None and value is not False
        }
        self._settings = json.dumps(given, sort_keys=True)

    def is_finished(self, source: Path, target: Path) -> bool:
        """True if ``target`` is the result for ``source``. Any other file there is refused."""
        if target == self._output or not target.is_file() or target.samefile(source):
            return False
        receipt = self._receipt(_digest(source), target)
        if receipt == _read_attribute(target) or receipt in self._listed:
            return True
        raise ValueError(
            f"{target} already exists, and is not known to be the result for {source} with these "
            "settings; move it away, or pass --force to replace it"
        )

    @contextmanager
    def recording(self, source: Path, target: Path) -> Iterator[None]:
        """Store a receipt for ``target`` when this block writes it."""
        if target == self._output:
            yield
            return
        # The input is hashed first, because it may be replaced while it is being restored.
        original = _digest(source)

        def record(written: Path, path: Path) -> None:
            if path != target:
                return
            receipt = self._receipt(original, written)
            if not _write_attribute(written, receipt):
                # Without its receipt the output is still good, and a rerun will name it.
                with suppress(OSError), self._file.open("ab") as file:
                    file.write(b"\n" + receipt)

        with before_renaming(record):
            yield

    def _receipt(self, original: str, output: Path) -> bytes:
        text = f"{self._settings} {original} {_digest(output)}"
        return hashlib.sha256(text.encode()).hexdigest().encode()

    @cached_property
    def _listed(self) -> set[bytes]:
        return set(self._file.read_bytes().split()) if self._file.is_file() else set()


def _setting(name: str, value: object) -> str:
    """A setting that names a file or a run's folder stands for the content."""
    if isinstance(value, str | Path) and not (name == "model" and value in PRETRAINED):
        for path in (Path(value), Path(value, MODEL)):
            if os.path.isfile(path):
                return _digest(path)
    return str(value)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_attribute(path: Path) -> bytes | None:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(path, _ATTRIBUTE)
    return None


def _write_attribute(path: Path, receipt: bytes) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(path, _ATTRIBUTE, receipt)
            return True
    return False
