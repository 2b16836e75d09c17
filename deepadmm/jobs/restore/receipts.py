"""Records which outputs in a folder are finished, so that ``restore`` can resume.

An output's receipt is a hash of the settings, the input's bytes and the output's bytes. It is
stored before the output gets its final name, so a killed run leaves no output without a receipt.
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

# A receipt is an extended attribute of its output or, if those are unsupported, a line of this
# file.
RECEIPTS = ".deepadmm-receipts"
_ATTRIBUTE = "user.deepadmm.receipt"
_NO_EFFECT = ("command", "inputs", "output", "force", "device")


class FinishedOutputs:
    """The receipts of the outputs in the folder ``output``, for the command's ``settings``.

    If ``output`` names a single file, there is nothing to resume and no receipt is kept.
    """

    def __init__(self, output: Path, settings: Mapping[str, object]) -> None:
        self._output, self._file = output, output / RECEIPTS
        # Unused flags are left out, so that receipts stay valid when the command gains a flag.
        given = {
            name: _setting(name, value)
            for name, value in settings.items()
            if name not in _NO_EFFECT and value is not None and value is not False
        }
        self._settings = json.dumps(given, sort_keys=True)

    def is_finished(self, source: Path, target: Path) -> bool:
        """Return True if ``target`` is the result for ``source``. Raise if it is another file."""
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
                # The output is valid without a receipt. A rerun will then report that it exists.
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
    """Return a setting as text. A file or a run folder is represented by a hash of its content."""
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
