"""A table as a recording: a row for each sample, a column for each channel, and perhaps times."""

import math
import re
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from deepadmm.io.errors import FormatError, naming
from deepadmm.io.recordings.time_column import TimeGrid, is_counter, time_unit
from deepadmm.recordings.recording import Recording

_WITH_UNIT = re.compile(r"(.+?) ?[(\[]([^()\[\]]+)[)\]]")
_MEMORY_BYTES, _ROWS_PER_WRITE = 2**24, 2**16
_SAME_RATE, _MIN_RISING = 0.01, 16


class _Spool:
    """Rows of float64 in a temporary file, which stays in memory while it is small."""

    def __init__(self, width: int) -> None:
        self.width, self.length = width, 0
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, samples: np.ndarray, values: np.ndarray) -> None:
        """Append rows at these increasing sample numbers, with NaN between them."""
        while self.length <= samples[-1]:
            stop = min(self.length + _ROWS_PER_WRITE, int(samples[-1]) + 1)
            rows = np.full((stop - self.length, self.width), np.nan)
            own = slice(*samples.searchsorted([self.length, stop]))
            rows[samples[own] - self.length] = values[own]
            self._file.write(rows.tobytes())
            self.length = stop

    def read(self, start: int, stop: int) -> np.ndarray:
        self._file.seek(8 * self.width * start)
        values = np.frombuffer(self._file.read(8 * self.width * (stop - start)))
        return values.reshape(-1, self.width).T


def table_recording(name: str, parts: Iterable[pd.DataFrame], rate: float | None) -> Recording:
    """Read the parts of a table, whose indexes are row numbers, into a temporary file."""
    others = (part for part in parts if len(part))
    if (first := next(others, None)) is None:
        raise ValueError(f"{name} has no rows")
    labels = [str(label).strip("' ") for label in first.columns]
    # A column named T may be a temperature, so any longer name comes first.
    named = (n for n, label in enumerate(labels) if time_unit(label))
    time = min(named, key=lambda n: len(labels[n]) == 1, default=None)
    if time is None and rate is None:
        raise ValueError(f"{name} has no column named time, so give its sampling rate with --rate")
    columns = list(_channel_columns(name, first, labels, time))
    if not columns:
        raise ValueError(f"{name} has no column of samples")
    grid = None if time is None else TimeGrid(time_unit(labels[time]) or 1.0)
    # With no times, an empty row is a missing sample, unless every row is followed by one.
    spacing = int(np.diff(first.index).min()) if len(first) > 1 else 1
    spool, rows = _Spool(len(columns)), 0
    for part in chain([first], others):
        with naming(name):
            values = part.iloc[:, columns]
            if not all(map(pd.api.types.is_numeric_dtype, values.dtypes)):
                raise FormatError(f"a channel holds only text from row {part.index[0]} on")
            numbers = (part.index.to_numpy() - first.index[0]) // spacing
            samples = grid.samples(part.iloc[:, time]) if grid else numbers
        spool.write(samples, values.to_numpy(float, na_value=np.nan))
        rows += len(part)
    if spool.length > rows:
        cause = "jumps in its times" if grid else "empty rows"
        message = f"{name}: {cause} are read as {spool.length - rows:,} missing samples."
        warnings.warn(message, stacklevel=1)
    if grid and rate is not None:
        advice = ". Its times count as seconds unless their name gives a unit, as in time (ms)"
        require_rate(name, grid.rate, rate, _SAME_RATE, advice)
    if len(columns) > spool.length:
        raise ValueError(
            f"{name} has {len(columns)} channels of only {spool.length} samples. If each row is a "
            "channel, give --axes CT and --rate"
        )
    split = (_WITH_UNIT.fullmatch(labels[n]) or (None, labels[n], "") for n in columns)
    channels, units = zip(*((each[1], each[2]) for each in split), strict=True)
    if grid is None:
        assert rate is not None
        return Recording(name, rate, channels, units, spool.length, spool.read)
    return Recording(name, grid.rate, channels, units, spool.length, spool.read, grid.start_seconds)


def require_rate(
    name: str, own: float, given: float, tolerance: float = 1e-6, advice: str = ""
) -> None:
    if not math.isclose(own, given, rel_tol=tolerance):
        raise ValueError(
            f"{name} has a sampling rate of {own:g} Hz, but --rate is {given:g}{advice}"
        )


def _channel_columns(
    name: str, part: pd.DataFrame, labels: list[str], time: int | None
) -> Iterator[int]:
    """Yield the columns of numbers, except for times and row numbers."""
    for index, label in enumerate(labels):
        column = part.iloc[:, index]
        is_numeric = pd.api.types.is_numeric_dtype(column)
        # pandas writes its index as a first column with no name.
        may_count = (
            is_counter(label) or time_unit(label) or (not index and not label and any(labels))
        )
        counts = may_count and (not is_numeric or bool((column.diff().iloc[1:] > 0).all()))
        if index == time or counts:
            continue
        if is_numeric:
            if len(column) >= _MIN_RISING and (column.diff().iloc[1:] > 0).all():
                warnings.warn(
                    f"{name}: the column {label or index + 1!r} only rises, and is read as a "
                    "channel. If it holds times, name it time, or leave it out with --channels.",
                    stacklevel=1,
                )
            yield index
        else:
            message = f"{name}: the column {label or index + 1!r} holds text, and is skipped."
            warnings.warn(message, stacklevel=1)
