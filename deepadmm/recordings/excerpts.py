"""A random sample of the active stretches of recordings, for learning in bounded memory."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from deepadmm.recordings.recording import Recording

# An excerpt is this many kernels long.
_KERNELS = 6
_MAX_EXCERPTS, _MAX_ENTRIES = 256, 2**23
_ENTRIES_PER_BLOCK = 2**18
# Power is averaged over this fraction of a kernel.
_SMOOTHING = 1 / 8
# A peak of power is clearly not noise if it is this many median deviations above the median.
_CLEAR, _STEEPNESS = 20, 4
_TINY = 1e-300
# Gaps slow learning down, so excerpts that have one are left out if they are at most this share.
_FEW = 0.1


class Excerpts(NamedTuple):
    """``values`` is (excerpts, channels, length). They hold the events of ``span`` samples."""

    values: np.ndarray
    span: float

    def joined(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one signal (channels, time) with zeros in its gaps, and where it is known."""
        signal = np.concatenate(list(self.values), axis=1)
        return np.nan_to_num(signal), ~np.isnan(signal).all(0)


def local_power(signals: np.ndarray, taps: int) -> np.ndarray:
    """Return the smoothed power (..., time) of signals (..., channels, time). Gaps count as 0."""
    power = np.square(np.nan_to_num(signals), dtype=float).sum(-2)
    return uniform_filter1d(power, int(_SMOOTHING * taps) | 1, mode="constant").clip(0)


def activity(peaks: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Weigh peaks of ``power``: 1 for every clear peak, however high, and near 0 for noise."""
    median = np.median(power)
    clear = max(_CLEAR * np.median(np.abs(power - median)), 1e-9 * power.max(), _TINY)
    return ((peaks - median).clip(0, clear) / clear) ** _STEEPNESS + 1e-12


def draw_excerpts(
    recordings: Iterable[Recording], taps: int, random: np.random.Generator
) -> Excerpts:
    """Draw excerpts in one pass over the recordings, without replacement.

    All the stretches that hold a clear event are equally likely, so a rare event in hours of
    silence is found, and a large artefact gets no more weight than an event.
    """
    length, samples, total = _KERNELS * taps, 0, 0.0
    kept: list[tuple[float, float, np.ndarray]] = []
    for recording in recordings:
        entries = len(recording.channels) * length
        most = max(min(_MAX_EXCERPTS, _MAX_ENTRIES // entries), 1)
        step = max(_ENTRIES_PER_BLOCK // entries, 8) * length
        for start in range(0, recording.length, step):
            size = min(step, -(-(recording.length - start) // length) * length)
            block = recording.read(start, start + size)
            if not (known := ~np.isnan(block).all(0)).any():
                continue
            power, has_values = local_power(block, taps), known.reshape(-1, length).any(1)
            weights = activity(power.reshape(-1, length).max(1), power[known])[has_values]
            parts = block.reshape(len(block), -1, length).swapaxes(0, 1)[has_values]
            samples, total = samples + known.sum(), total + weights.sum()
            # The smallest exponential variates over the weights are a weighted draw.
            keys = random.exponential(size=len(weights)) / weights
            kept += zip(keys, weights, map(np.copy, parts), strict=True)
            kept = sorted(kept, key=lambda each: each[0])[:most]
    complete = [each for each in kept if not np.isnan(each[2]).any()]
    kept = complete if len(complete) >= (1 - _FEW) * len(kept) else kept
    values = np.array([part for _, _, part in kept])
    if not np.nan_to_num(values).any():
        raise ValueError("there is nothing to learn: the recordings are constant or all missing")
    return Excerpts(values, samples * sum(weight for _, weight, _ in kept) / total)
