"""Photographs with real noise, each beside a clean one of the same scene."""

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
    """By their names, less suffix and ending: in two folders, or in one that has both endings."""
    if noisy is not None:
        for flag, folder in (("--data", data), ("--noisy", noisy)):
            if not folder.is_dir() or not list_images(folder):
                raise ValueError(f"{flag} {folder} is no folder of images")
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
            raise ValueError(f"{data} holds pairs, and {min(strays).name} is not named as one")
    if alone := given.keys() ^ truths.keys():
        scene = min(alone)
        raise ValueError(
            f"{(given | truths)[scene]} has no {'clean' if scene in given else 'noisy'} twin"
        )
    return [Pair(path, truths[scene]) for scene, path in given.items()]


def paired_noisy_files(paths: Iterable[Path]) -> list[Path]:
    """The files whose names say that they are noisy, and that lie beside a clean twin."""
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
            raise ValueError(f"{other} and {path} have one name, so they cannot be paired")
    return scenes
