"""Where each restored image goes, and which of a folder's files are no images to restore."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from deepadmm.io.images import FORMATS, READ_SUFFIXES
from deepadmm.io.images.reading import walk_images
from deepadmm.io.kspace import KSPACE_SUFFIXES


class Plan(NamedTuple):
    """(source, target) for each image, and (path, reason) for everything else."""

    pairs: list[tuple[Path, Path]]
    passed_over: list[tuple[Path, str]]


def plan_outputs(inputs: Sequence[Path], typed: str) -> Plan:
    """A folder's tree is repeated in the output. There a lossy file becomes a PNG."""
    output = Path(typed)
    is_folder = output.is_dir() or typed.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and not is_folder:
        return Plan([(inputs[0], output)], [])
    if output.is_file() or (not is_folder and output.suffix.lower() in FORMATS):
        raise ValueError(f"{output} names a file, and several images need a folder")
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

    sources: dict[Path, Path] = {}
    taken = {_folded(place) for _, place in places}
    for image, place in places:
        if _is_lossy(image):
            png = place.with_suffix(".png")
            place = place.with_name(f"{place.name}.png") if _folded(png) in taken else png
            taken.add(_folded(place))
        if (other := sources.setdefault(place, image)) != image:
            raise ValueError(f"{other} and {image} would both be written to {place}")
    return Plan([(source, target) for target, source in sources.items()], passed_over)


def plan_scans(inputs: Sequence[Path], typed: str) -> Plan:
    """The same for k-space, whose images keep its name. Subfolders are not entered."""
    output = Path(typed)
    is_folder = output.is_dir() or typed.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and not is_folder:
        return Plan([(inputs[0], output)], [])
    if output.is_file() or (
        not is_folder and output.suffix.lower() in (*FORMATS, *KSPACE_SUFFIXES)
    ):
        raise ValueError(f"{output} names a file, and several scans need a folder")
    sources: dict[Path, Path] = {}
    passed_over = []
    for given in inputs:
        for path in sorted(given.iterdir()) if given.is_dir() else [given]:
            is_scan = path.suffix.lower() in KSPACE_SUFFIXES and not path.name.startswith(".")
            if path != given and (not is_scan or path.is_dir()):
                passed_over.append((path, "not an .npy, .npz, .mat or .h5 file"))
            elif (other := sources.setdefault(output / path.name, path)) != path:
                raise ValueError(
                    f"{other} and {path} would both be written to {output / path.name}"
                )
    if not sources:
        raise ValueError(f"{inputs[0]} holds no .npy, .npz, .mat or .h5 file")
    return Plan([(source, target) for target, source in sources.items()], passed_over)


def _reason_to_skip(folder: Path, output: Path) -> str | None:
    if output.is_dir() and folder.samefile(output):
        return "the output folder"
    return None if os.access(folder, os.R_OK | os.X_OK) else "no permission to open it"


def _is_lossy(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in READ_SUFFIXES and (suffix not in FORMATS or FORMATS[suffix].name == "JPEG")


def _folded(path: Path) -> str:
    """Some file systems take a.PNG and a.png for one file."""
    return str(path).casefold()
