"""Finding a table's column of times, and placing its rows on an even grid."""

import math
import re

import numpy as np
import pandas as pd

from deepadmm.io.errors import FormatError

_SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_DAY = 86400.0
_SPELLINGS = {
    "h": "h|hours?",
    "min": "min|minutes?",
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "us|[µμ]s|usecs?|microseconds?",
    "ns": "ns|nanoseconds?",
}
_TIME_WORD = r"(?:elapsed[ _]?)?time(?:[ _]?stamps?)?|times|t|date[ _]?time"
_TIME = re.compile(rf"(?:{_TIME_WORD})(?:(?: in |[ _/(\[]*)(?P<unit>[^)\]]+)[)\]]?)?", re.I)
_BARE_UNIT = re.compile(r"secs?|(milli|micro)?seconds|ms", re.I)
_COUNTER = re.compile(r"samples?[ _]?(#|no\.?|number|index)?|index|frames?|id", re.I)
# A step may differ from a whole number of samples by this fraction of one, as if rounded.
_JITTER = 0.4
_MIN_ODD_STEPS = 4
_MAX_MISSING_PER_ROW, _FREE_MISSING = 100, 2**20


def time_unit(name: str) -> float | None:
    """Return the seconds in a unit of the column with this name, or None if it is not time."""
    if _BARE_UNIT.fullmatch(name):
        spelling = name
    elif match := _TIME.fullmatch(name):
        spelling = match["unit"] or "s"
        if match["unit"] and match.start("unit") == 1:  # such as "TH", which may be a channel
            return None
    else:
        return None
    units = (unit for unit, text in _SPELLINGS.items() if re.fullmatch(text, spelling, re.I))
    return _SECONDS.get(next(units, ""))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(name))


def _are_rounded(times: np.ndarray) -> bool:
    """Return True for even times whose last digit is nearly a step, as in milliseconds at 800 Hz.

    Their steps look like gaps, but real gaps would not keep the times so close to a line.
    """
    steps, step = np.diff(times), times[-1] / (len(times) - 1)
    is_short = steps < step
    rows = np.arange(len(times))
    errors = times - np.polyfit(rows, times, 1)[0] * rows
    is_even = np.ptp(errors) < 1.1 * min(np.ptp(steps), step)
    return bool(is_even and min(is_short.sum(), (~is_short).sum()) >= _MIN_ODD_STEPS)


class TimeGrid:
    """Numbers the samples from their times, a part at a time. A jump in the times is a gap."""

    def __init__(self, unit: float) -> None:
        self.unit, self.start_seconds = unit, 0.0
        self._origin: object = None
        self._step = self._resolution = self._error = self._last_time = 0.0
        self._last = self._rows = 0

    @property
    def rate(self) -> float:
        """The roundest rate that the times allow, since they were rounded for printing."""
        rate, tolerance = self._last / self._last_time, max(self._error / self._last_time, 1e-9)
        rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
        return next(each for each in rounded if math.isclose(each, rate, rel_tol=tolerance))

    def samples(self, column: pd.Series) -> np.ndarray:
        """Return the number of each row's sample."""
        times = self._seconds(column)
        if np.isnan(times).any():
            raise FormatError(f"row {column.index[np.isnan(times).argmax()]} has no time")
        steps = np.diff(times, prepend=self._last_time)
        if not self._rows:
            usual = np.quantile(steps[1:], 0.5, method="lower") if len(times) > 1 else 0.0
            if not usual > 0:
                raise FormatError("the times must increase from row to row")
            self._step = float(steps[1:][np.abs(steps[1:] / usual - 1) < 0.75].mean())
            if _are_rounded(times):
                self._step, self._resolution = times[-1] / (len(times) - 1), np.ptp(steps[1:])
        is_next = (steps > 0) & (np.abs(steps - self._step) < self._resolution)
        counts = np.where(is_next, 1, np.rint(steps / self._step))
        errors = np.abs(steps - counts * self._step)
        is_uneven = (counts < 1) | ((counts == 1) & (errors > _JITTER * self._step) & ~is_next)
        is_uneven[0] &= bool(self._rows)
        if is_uneven.any():
            row = is_uneven.argmax()
            raise FormatError(
                f"row {column.index[row]} is {steps[row]:.3g} s after the row before, but the "
                f"usual step is {self._step:.3g} s. To take the rows as evenly spaced, remove the "
                "column of times and give --rate."
            )
        self._rows += len(times)
        if self._last + counts.sum() > _MAX_MISSING_PER_ROW * self._rows + _FREE_MISSING:
            row = counts.argmax()
            raise FormatError(
                f"the time jumps by {steps[row]:.3g} s at row {column.index[row]}; split the file"
            )
        samples = self._last + counts.cumsum().astype(int)
        self._error = max(self._error, errors[counts == 1].max(initial=0))
        self._last, self._last_time = int(samples[-1]), float(times[-1])
        return samples

    def _seconds(self, column: pd.Series) -> np.ndarray:
        """Return the time since the first row, from numbers, dates or readings of a clock."""
        is_number, is_time_of_day = pd.api.types.is_numeric_dtype(column), False
        if pd.api.types.is_string_dtype(column):
            text = column.astype(str).str.strip("'[] ")
            is_clock = re.fullmatch(r"\d+:[\d:.]+", text.iloc[0])
            hours = "0:" * (text.iloc[0].count(":") == 1)
            is_time_of_day = bool(is_clock) and not hours
            column = (
                pd.to_timedelta(hours + text, errors="coerce")
                if is_clock
                else pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
            )
            if column.isna().any():
                row = column.isna().idxmax()
                raise FormatError(
                    f"row {row}: the time {text[row]!r} is not a number, hh:mm:ss or an ISO date"
                )
        if self._origin is None:
            self._origin = column.iloc[0]
            self.start_seconds = self.unit * float(column.iloc[0]) if is_number else 0.0
        elapsed = column - self._origin
        seconds = (self.unit * elapsed if is_number else elapsed.dt.total_seconds()).to_numpy(float)
        if is_time_of_day:  # It starts again at midnight.
            falls = np.rint(-np.diff(seconds, prepend=self._last_time) / _DAY).clip(min=0)
            seconds = seconds + _DAY * falls.cumsum()
        return seconds
