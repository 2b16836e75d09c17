"""A recording that is read a stretch at a time, and the filters that give another one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import torch

from deepadmm.recordings.baseline import baseline_radius, without_baseline

# Half the length of the filter of ``resample_poly``, in samples at the lower rate.
_RESAMPLING_RADIUS = 10
_MAX_DENOMINATOR = 200
# What is left of a constant after the baseline is removed, relative to that constant.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Recording:
    """``length`` samples of each channel, at ``rate`` samples a second.

    ``source(start, stop)`` returns (channels, stop − start), with NaN in gaps. The first sample is
    at the time ``start_seconds``. A channel's name or unit is empty if it is unknown.
    """

    name: str
    rate: float
    channels: tuple[str, ...]
    units: tuple[str, ...]
    length: int
    source: Callable[[int, int], np.ndarray]
    start_seconds: float = 0.0

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return (channels, stop − start) in float64. Samples beyond the ends are NaN."""
        values = np.full((len(self.channels), stop - start), np.nan)
        first, last = max(start, 0), min(stop, self.length)
        if first < last:
            values[:, first - start : last - start] = self.source(first, last)
        if (infinite := np.isinf(values).any(0)).any():
            raise ValueError(
                f"{self.name}: sample {start + infinite.argmax()} is infinite; mark gaps with NaN"
            )
        return values

    def with_channels(self, indices: Sequence[int]) -> "Recording":
        return replace(
            self,
            channels=tuple(self.channels[index] for index in indices),
            units=tuple(self.units[index] for index in indices),
            source=lambda start, stop: self.source(start, stop)[list(indices)],
        )

    def in_units(self, units: Sequence[str], factors: Sequence[float]) -> "Recording":
        column = np.array(factors)[:, None]
        return replace(self, units=tuple(units), source=lambda *span: column * self.source(*span))

    def high_passed(self, cutoff: float) -> "Recording":
        """Remove the baseline below ``cutoff`` hertz. Every stretch gets the same values."""
        radius = min(baseline_radius(cutoff / self.rate), self.length)

        def source(start: int, stop: int) -> np.ndarray:
            values = torch.from_numpy(self.read(start - radius, stop + radius))
            filtered = without_baseline(values, cutoff / self.rate)[:, radius:-radius]
            rounding = _ROUNDING * values.nan_to_num().abs().amax(1, keepdim=True)
            return filtered.masked_fill(filtered.abs() < rounding, 0).numpy()

        return replace(self, source=source)

    def resampled(self, rate: float) -> "Recording":
        """Resample to the nearest simple multiple of this rate. Gaps keep their extent in time."""
        ratio = Fraction(min(rate, self.rate) / max(rate, self.rate))
        ratio = ratio.limit_denominator(_MAX_DENOMINATOR * math.ceil(1 / ratio))
        up, down = (ratio if rate < self.rate else 1 / ratio).as_integer_ratio()
        if up == down:
            return self
        margin = math.ceil(_RESAMPLING_RADIUS / min(up, down)) + 1

        def source(start: int, stop: int) -> np.ndarray:
            from scipy.signal import resample_poly

            # The two grids coincide after every ``down`` old samples, and ``up`` new ones.
            first, last = start // up - margin, stop // up + 1 + margin
            old = self.read(first * down, last * down)
            values = resample_poly(_filled(old), up, down, axis=1)
            places = np.arange(start, stop) - first * up
            is_gap = np.isnan(old)[:, places * down // up]
            return np.where(is_gap, np.nan, values[:, places])

        length = -(-self.length * up // down)
        return replace(self, rate=self.rate * up / down, length=length, source=source)


def _filled(values: np.ndarray) -> np.ndarray:
    """Replace each NaN by the nearest sample of its channel, or a filter would spread it."""
    filled, places = np.zeros_like(values), np.arange(values.shape[1])
    for channel, result in zip(values, filled, strict=True):
        if len(known := np.flatnonzero(~np.isnan(channel))):
            result[:] = channel[known[((known[1:] + known[:-1]) / 2).searchsorted(places)]]
    return filled
