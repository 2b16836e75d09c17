"""The output path of each input, and the receipts that let ``restore`` skip finished outputs.

An output's receipt is a hash of the settings, the input's bytes and the output's bytes. It is
stored before the output gets its final name, so a killed run leaves no output without a receipt.
"""

import hashlib
import json
import os
import sys
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from deepadmm.io.atomic import before_renaming
from deepadmm.io.images import FORMATS, READ_SUFFIXES
from deepadmm.io.images.reading import walk_images
from deepadmm.io.kspace.files import FORMAT_NAMES, list_scans
from deepadmm.io.kspace.images import OUTPUT_NAMES, OUTPUT_SUFFIXES, files_of, suffix_of
from deepadmm.io.models.saved import MODEL, PRETRAINED

# A receipt is an extended attribute of its output. Where that fails, it is a line of this file.
RECEIPTS = ".deepadmm-receipts"
_ATTRIBUTE = "user.deepadmm.receipt"
_NO_EFFECT = ("command", "inputs", "output", "force", "device")
# A plan lists (source, target) for each input, and (path, reason) for each file that is skipped.
OutputPlan = tuple[list[tuple[Path, Path]], list[tuple[Path, str]]]


def plan_outputs(inputs: Sequence[Path], typed: str, *, as_float: bool = False) -> OutputPlan:
    """Repeat each input folder's tree in the output folder, where lossy files become PNG.

    With ``as_float``, every file becomes a TIFF file.
    """
    output = Path(typed)
    if _is_one_file(inputs, typed, FORMATS, "images"):
        return [(inputs[0], output)], []
    places: list[tuple[Path, Path]] = []
    passed_over: list[tuple[Path, str]] = []
    for path in inputs:
        if not path.is_dir():
            places.append((path, output / path.name))
            continue
        found = list(walk_images(path, lambda folder: _reason_to_skip(folder, output)))
        images = [each for each, reason in found if reason is None]
        if not images:
            others = f", only files such as {found[0][0].name} ({found[0][1]})" if found else ""
            raise ValueError(f"{path} holds no images{others}")
        places += [(image, output / image.relative_to(path)) for image in images]
        passed_over += [(each, reason) for each, reason in found if reason is not None]

    pairs, taken = [], {_folded(place) for _, place in places}
    for image, place in places:
        suffix, new = image.suffix.lower(), ".tif" if as_float else ".png"
        kind = FORMATS.get(suffix)
        is_kept = kind is FORMATS[".tif"] if as_float else kind and kind.name != "JPEG"
        if suffix in READ_SUFFIXES and not is_kept:
            renamed = place.with_suffix(new)
            place = place.with_name(place.name + new) if _folded(renamed) in taken else renamed
            taken.add(_folded(place))
        pairs.append((image, place))
    return _distinct(pairs), passed_over


def plan_scans(inputs: Sequence[Path], typed: str, suffix: str | None = None) -> OutputPlan:
    """Give each k-space file's output the same name, or a new ``suffix``. Subfolders are left."""
    output, suffix = Path(typed), suffix and f".{suffix.lower().lstrip('.')}"
    if suffix is not None and suffix not in OUTPUT_SUFFIXES:
        raise ValueError(f"--format must be one of {OUTPUT_NAMES}")
    # A BART pair is one scan, also if a wildcard names both of its files.
    inputs = list(dict.fromkeys(files_of(p)[0] if files_of(p)[0].is_file() else p for p in inputs))
    # The last suffix of .nii.gz marks a file too.
    if _is_one_file(inputs, typed, (*FORMATS, *OUTPUT_SUFFIXES, ".gz"), "scans"):
        if suffix not in (None, suffix_of(output)):
            raise ValueError(f"--format goes with a folder as output: write -o {output}/")
        return [(inputs[0], files_of(output)[0])], []
    pairs, passed_over = [], []
    for given in inputs:
        scans = list_scans(given) if given.is_dir() else [given]
        pairs += [(p, files_of(output / f"{p.stem}{suffix or p.suffix}")[0]) for p in scans]
        if given.is_dir():
            others = set(given.iterdir()).difference(*map(files_of, scans))
            passed_over += [(path, f"not an {FORMAT_NAMES} file") for path in sorted(others)]
    if not pairs:
        raise ValueError(f"{inputs[0]} holds no {FORMAT_NAMES} file")
    return _distinct(pairs), passed_over


def _is_one_file(inputs: Sequence[Path], typed: str, suffixes: Container[str], kind: str) -> bool:
    """Return True for one input file and one output file. Otherwise the output must be a folder."""
    output = Path(typed)
    is_folder = output.is_dir() or typed.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and not is_folder:
        return True
    if output.is_file() or (not is_folder and output.suffix.lower() in suffixes):
        raise ValueError(f"{output} names a file, and several {kind} need a folder")
    return False


def _distinct(pairs: list[tuple[Path, Path]]) -> list[tuple[Path, Path]]:
    """Drop repeated pairs, and raise if two sources have the same target."""
    sources: dict[Path, Path] = {}
    for source, target in pairs:
        if (other := sources.setdefault(target, source)) != source:
            raise ValueError(f"{other} and {source} would both be written to {target}")
    return [(source, target) for target, source in sources.items()]


def _reason_to_skip(folder: Path, output: Path) -> str | None:
    if output.is_dir() and folder.samefile(output):
        return "the output folder"
    return None if os.access(folder, os.R_OK | os.X_OK) else "no permission to open it"


def _folded(path: Path) -> str:
    """Ignore case, because some file systems treat a.PNG and a.png as one file."""
    return str(path).casefold()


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
        with suppress(OSError):
            if sys.platform == "linux" and receipt == os.getxattr(target, _ATTRIBUTE):
                return True
        if receipt in self._listed:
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
            if sys.platform == "linux":
                with suppress(OSError):
                    os.setxattr(written, _ATTRIBUTE, receipt)
                    return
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
