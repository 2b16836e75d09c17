"""Telling recordings from other signals by their files' names."""

from collections.abc import Collection
from pathlib import Path

from deepadmm.io import tensor_files
from deepadmm.io.folders import data_files, natural_key
from deepadmm.io.recordings import audio
from deepadmm.io.recordings.wfdb_records import HEADER_SUFFIX, header_of

OWN_SUFFIXES = (*audio.SUFFIXES, HEADER_SUFFIX)
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", tensor_files.SUFFIX)
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
# A WFDB folder has .dat and .txt files too, so only these count as other data in a folder.
OTHER_SUFFIXES = (*ARRAY_SUFFIXES, ".csv", ".tsv")


def has_own_format(path: Path) -> bool:
    """Return whether this is an audio file or a WFDB record, which can only be a recording."""
    return path.suffix.lower() in OWN_SUFFIXES or header_of(path) is not None


def holds_recordings(source: Path) -> bool:
    """Return whether this is such a file, or a folder that has some and has no other data files."""
    if not source.is_dir():
        return has_own_format(source)
    return bool(files_in(source, OWN_SUFFIXES)) and not files_in(source, OTHER_SUFFIXES)


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    return sorted(data_files(folder, suffixes), key=natural_key)
