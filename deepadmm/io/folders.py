"""Listing the files of data in a folder."""

import re
from collections.abc import Collection
from pathlib import Path

from deepadmm.io import tensor_files
from deepadmm.io.models.saved import is_saved_model


def data_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return the files in a folder and its subfolders, except hidden files and saved models."""
    return [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in suffixes
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
        and not (path.suffix.lower() == tensor_files.SUFFIX and is_saved_model(path))
    ]


def natural_key(path: Path) -> list[list[str | int]]:
    """Sort the numbers in names by value, so that 2 comes before 10."""
    pieces = (re.split(r"([0-9]+)", part) for part in path.parts)
    return [[int(text) if n % 2 else text for n, text in enumerate(each)] for each in pieces]
