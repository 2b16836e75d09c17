"""Chooses the output path of each input, and the files in a folder that are skipped."""

import os
from collections.abc import Container, Sequence
from pathlib import Path
from typing import NamedTuple

from deepadmm.io.images import FORMATS, READ_SUFFIXES
from deepadmm.io.images.reading import walk_images
from deepadmm.io.kspace import KSPACE_SUFFIXES


class Plan(NamedTuple):
    """``pairs`` has (source, target) for each input, and ``passed_over`` has (path, reason)."""

    pairs: list[tuple[Path, Path]]
    passed_over: list[tuple[Path, str]]


def plan_outputs(inputs: Sequence[Path], typed: str) -> Plan:
    """Repeat each input folder's tree in the output folder, where lossy files become PNG."""
    output = Path(typed)
    if _is_one_file(inputs, typed, FORMATS, "images"):
        return Plan([(inputs[0], output)], [])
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
        if _is_lossy(image):
            png = place.with_suffix(".png")
            place = place.with_name(f"{place.name}.png") if _folded(png) in taken else png
            taken.add(_folded(place))
        pairs.append((image, place))
    return Plan(_distinct(pairs), passed_over)


def plan_scans(inputs: Sequence[Path], typed: str) -> Plan:
    """Give each k-space file's output the same name. Subfolders are not searched."""
    output = Path(typed)
    if _is_one_file(inputs, typed, (*FORMATS, *KSPACE_SUFFIXES), "scans"):
        return Plan([(inputs[0], output)], [])
    pairs, passed_over = [], []
    for given in inputs:
        for path in sorted(given.iterdir()) if given.is_dir() else [given]:
            is_scan = path.suffix.lower() in KSPACE_SUFFIXES and not path.name.startswith(".")
            if path != given and (not is_scan or path.is_dir()):
                passed_over.append((path, "not an .npy, .npz, .mat or .h5 file"))
            else:
                pairs.append((path, output / path.name))
    if not pairs:
        raise ValueError(f"{inputs[0]} holds no .npy, .npz, .mat or .h5 file")
    return Plan(_distinct(pairs), passed_over)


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


def _is_lossy(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in READ_SUFFIXES and (suffix not in FORMATS or FORMATS[suffix].name == "JPEG")


def _folded(path: Path) -> str:
    """Ignore case, because some file systems treat a.PNG and a.png as one file."""
    return str(path).casefold()
