"""Finding pairs of a photograph with real noise and a clean one of the same scene."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from deepadmm.io.images import list_images

_NOISY = re.compile(r"[_-](real|noisy)$", re.IGNORECASE)
_CLEAN = re.compile(r"[_-](mean|clean|gt)$", re.IGNORECASE)


class Pair(NamedTuple):
    noisy: Path
    clean: Path


def pairs_in(data: Path, noisy: Path | None) -> list[Pair]:
    """Pair files by name, in two folders or in one. A name's noisy or clean ending is ignored."""
    if noisy is not None:
        for flag, folder in (("--data", data), ("--noisy", noisy)):
            if not folder.is_dir() or not list_images(folder):
                raise ValueError(f"{flag} {folder} is not a folder of images")
        given, truths = _by_scene(list_images(noisy), _NOISY), _by_scene(list_images(data), _CLEAN)
    else:
        paths = list_images(data) if data.is_dir() else []
        given, truths = (
            _by_scene((path for path in paths if ending.search(path.stem)), ending)
            for ending in (_NOISY, _CLEAN)
        )
        if not given.keys() & truths.keys():
            return []
        if strays := set(paths) - {*given.values(), *truths.values()}:
            raise ValueError(f"{data} holds pairs, but {min(strays).name} is not part of one")
    if unpaired := given.keys() ^ truths.keys():
        missing = "clean" if (scene := min(unpaired)) in given else "noisy"
        raise ValueError(f"{(given | truths)[scene]} has no {missing} counterpart")
    return [Pair(path, truths[scene]) for scene, path in given.items()]


def paired_noisy_files(paths: Iterable[Path]) -> list[Path]:
    """Return the files that are named as noisy and have a clean counterpart in their folder."""
    paths = list(paths)
    clean = {
        path.with_name(_CLEAN.sub("_", path.stem)) for path in paths if _CLEAN.search(path.stem)
    }
    noisy = (path for path in paths if _NOISY.search(path.stem))
    return [path for path in noisy if path.with_name(_NOISY.sub("_", path.stem)) in clean]


def _by_scene(paths: Iterable[Path], ending: re.Pattern[str]) -> dict[str, Path]:
    scenes: dict[str, Path] = {}
    for path in paths:
        if (other := scenes.setdefault(ending.sub("", path.stem), path)) != path:
            raise ValueError(f"{other} and {path} name the same scene, so pairing is ambiguous")
    return scenes
