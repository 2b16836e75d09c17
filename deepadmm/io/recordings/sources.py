"""Finding the recordings in files, folders and arrays, and opening them one at a time."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from deepadmm.io.arrays import map_array
from deepadmm.io.errors import listing
from deepadmm.io.recordings import audio
from deepadmm.io.recordings.formats import (
    ARRAY_SUFFIXES,
    OTHER_SUFFIXES,
    OWN_SUFFIXES,
    TABLE_SUFFIXES,
    files_in,
    has_own_format,
)
from deepadmm.io.recordings.table_parts import table_parts
from deepadmm.io.recordings.tables import require_rate, table_recording
from deepadmm.io.recordings.time_column import time_unit
from deepadmm.io.recordings.wfdb_records import header_of, open_record, record_files
from deepadmm.recordings.recording import Recording
from deepadmm.utils.checks import positive_number

_LAYOUTS = ("T", "TC", "CT")


@dataclass(frozen=True)
class ReadOptions:
    """What a file does not say itself: an array's ``rate`` and ``axes``, and its ``key``."""

    rate: float | None = None
    axes: str | None = None
    key: str | None = None

    def __post_init__(self) -> None:
        if self.rate is not None:
            positive_number("rate", self.rate)
        if self.axes is not None and str(self.axes).upper() not in _LAYOUTS:
            raise ValueError(
                f"--axes must be TC, CT or T, for T time and C channels; got {self.axes!r}"
            )


class Recordings:
    """A path, an array or a data frame, or a list of them. A folder gives the recordings in it."""

    def __init__(self, given: Any, options: ReadOptions) -> None:
        self.options, self.items = options, list[Any]()
        self.are_several = isinstance(given, (list, tuple)) and len(given) > 1
        for each in given if isinstance(given, (list, tuple)) else [given]:
            if isinstance(each, (str, os.PathLike)):
                path = Path(each)
                self.are_several |= path.is_dir()
                self.items += _recordings_in(path) if path.is_dir() else [header_of(path) or path]
            elif hasattr(each, "shape"):
                self.items.append(each)
            else:
                kind = type(each).__name__
                raise ValueError(f"a recording must be a path, an array or a table, got a {kind}")
        if not self.items:
            raise ValueError("the list of recordings is empty")

    @property
    def paths(self) -> list[Path]:
        """Every file that is read, including the signal files of WFDB records."""
        named = (item for item in self.items if isinstance(item, Path))
        return [p for path in named for p in (record_files(path) if header_of(path) else [path])]

    def __iter__(self) -> Iterator[Recording]:
        for index, item in enumerate(self.items):
            name = f"recording {index}" if self.are_several else "the recording"
            if isinstance(item, Path):
                yield self._open(item)
            elif isinstance(item, (pd.DataFrame, pd.Series)):
                yield table_recording(name, [_with_index_as_column(item)], self.options.rate)
            else:
                yield self._from_array(name, _as_array(item))

    def _open(self, path: Path) -> Recording:
        rate, axes, suffix = self.options.rate, self.options.axes, path.suffix.lower()
        if has_own_format(path):
            recording = open_record(path) if header_of(path) else audio.open_audio(path)
            require_rate(recording.name, recording.rate, rate or recording.rate)
            return recording
        if suffix in TABLE_SUFFIXES and (axes or "").upper() != "CT":
            if suffix == ".dat" and path.is_file() and _is_binary(path):
                raise ValueError(f"{path} needs its WFDB header, {path.stem}.hea, beside it")
            return table_recording(str(path), table_parts(path), rate)
        if suffix not in (*ARRAY_SUFFIXES, *TABLE_SUFFIXES):
            path.stat()
            raise ValueError(f"{path} is not a recording: use WAV, FLAC, WFDB, CSV or an array")
        return self._from_array(str(path), map_array(path, key=self.options.key))

    def _from_array(self, name: str, array: np.ndarray) -> Recording:
        rate, axes = self.options.rate, (self.options.axes or "T").upper()
        if array.dtype.kind not in "biuf" or not array.size:
            raise ValueError(f"{name} must hold real numbers, got {array.dtype} {array.shape}")
        if array.ndim > 2 or (array.ndim == 2 and axes == "T"):
            raise ValueError(
                f"{name} has shape {array.shape}, and its axes are not guessed. A recording is "
                "(time, channels) with --axes TC, (channels, time) with --axes CT, or (time,)."
            )
        if rate is None:
            raise ValueError(f"{name} is an array, so give its sampling rate with --rate")
        values = array.reshape(1, -1) if array.ndim < 2 else array.T if axes == "TC" else array
        channels, length = values.shape
        if channels > length:
            raise ValueError(
                f"with --axes {axes}, {name} has {channels} channels of only {length} samples. "
                f"Did you mean --axes {axes[::-1]}?"
            )
        unknown = ("",) * channels
        return Recording(
            name, float(rate), unknown, unknown, length, lambda start, stop: values[:, start:stop]
        )


def _recordings_in(folder: Path) -> Sequence[Path]:
    """Return the audio files and WFDB records, or if there are none, the tables and arrays."""
    own, others = files_in(folder, OWN_SUFFIXES), files_in(folder, OTHER_SUFFIXES)
    if own and others:
        warnings.warn(
            f"{folder} holds audio or WFDB files, so {listing(path.name for path in others)} will "
            "not be read. To read other files too, name each of them.",
            stacklevel=1,
        )
    paths = own or others
    if not paths:
        raise ValueError(f"{folder} holds no WAV, FLAC, WFDB, CSV or array files")
    segments = {part for path in paths if header_of(path) for part in record_files(path)[1:]}
    return [path for path in paths if path not in segments]


def _is_binary(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(2**12)
    return b"\0" in start or not start.isascii()


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        is_narrow = values.is_floating_point() and values.element_size() < 4
        return (values.float() if is_narrow else values).numpy(force=True)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def _with_index_as_column(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Number the rows from 0. An index of times becomes a column."""
    frame = table.to_frame(table.name or "") if isinstance(table, pd.Series) else table
    if isinstance(frame.index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
        frame = frame.rename_axis("time")
    return frame.reset_index(drop=not time_unit(str(frame.index.name)))
