"""The automatic threshold, for one batch and for a stream whose level changes."""

import math

import numpy as np
import torch
from torch import Tensor

from deepadmm.dictionaries.initialisation import sample_patches
from deepadmm.estimators.dictionary.signals import Array

# The threshold is this fraction of the norm of a typical sample or patch.
_SHARE, _PATCHES_MEASURED = 0.15, 512
# A mean may raise that norm only to this multiple of the norm without the mean.
_MAX_MEAN_GAIN = 1.5
# A mean that raises the mean square by less than this factor is ignored.
_SMALL_MEAN = 1.5
# If most patches are flat, their median is uninformative, so this fraction of the RMS is a floor.
_MIN_SPREAD = 0.1
# A spread below this fraction of the signals is float32 rounding error.
_ROUNDING = 1e-6
# A stream's threshold is this quantile of its parts' thresholds, which are kept in a histogram.
_QUANTILE, _BINS_PER_OCTAVE = 0.8, 8
# The threshold in use stays until that quantile differs from it by this factor.
_TOLERATED_FACTOR = 1.5
_LARGE_MEAN = 4


def threshold_for(
    signals: Tensor, kernel: tuple[int, ...], random: torch.Generator, mean: Tensor | None = None
) -> float:
    """Return the threshold for ``signals``, with NaN where missing. It is 0 if all of them are 0.

    A code leaves an error of about the threshold. The effect of the mean is therefore limited, or
    that error could exceed the whole spread of the signals.
    """
    state = random.get_state()
    norm = _typical_norm(signals.nan_to_num(0.0), kernel, random)
    deviations = signals - (_mean(signals) if mean is None else mean)
    variance = float(deviations.square().nanmean())
    if _SMALL_MEAN * variance < float(signals.square().nanmean()):
        # The error in the mean affects every entry, so rare, large events must not set the spread.
        rms_norm = math.sqrt(variance * signals.shape[1] * math.prod(kernel))
        median_norm = _typical_norm(deviations.nan_to_num(0.0), kernel, random.set_state(state))
        spread = min(max(median_norm, _MIN_SPREAD * rms_norm), rms_norm)
        if spread > _ROUNDING * norm:
            norm = min(norm, _MAX_MEAN_GAIN * spread)
    return _SHARE * norm


def threshold_in_data_units(
    signals: Array, kernel: tuple[int, ...], random: torch.Generator, mean: Array | None = None
) -> float:
    """Call ``threshold_for`` on rescaled signals, so that their squares cannot overflow."""
    if not (peak := _peak(signals)):
        return 0.0
    centre = None if mean is None else torch.from_numpy(mean / peak)
    return peak * threshold_for(torch.from_numpy(signals / peak), kernel, random, centre)


def large_mean_warning(signals: Array) -> str | None:
    """Return a warning's text if the mean dominates the signals, and otherwise None."""
    scaled = torch.from_numpy(signals / (_peak(signals) or 1))
    spread = float((scaled - _mean(scaled)).square().nansum())
    total = float(scaled.square().nansum())
    if spread <= _ROUNDING**2 * total or total - spread <= _LARGE_MEAN**2 * spread:
        return None
    remedy = (
        "each channel's mean or baseline, or the local mean of a photograph,"
        if signals.ndim > 2
        else "each feature's mean"
    )
    return (
        f"The signals' mean is {math.sqrt(total / spread - 1):.0f} times their standard deviation. "
        "They are not centred, so the atoms mostly describe that mean, the codes are less "
        f"sparse, and the fit may explain little of the variance. Subtract {remedy} first."
    )


class StreamThreshold:
    """A high quantile of the thresholds of a stream's parts, so that pauses do not lower it.

    A part's weight is its size times its position in the stream, so early parts fade quickly.
    The memory is bounded. Pickles store this class and its attribute names.
    """

    def __init__(self, first: float, positions: int) -> None:
        self._first, self._positions = first, positions
        self._weights = {0: positions**2}
        self._recent_mean: Array | None = None

    def observe(self, signals: Array, kernel: tuple[int, ...], positions: int) -> None:
        """Record the threshold of ``signals``, which come from a part of size ``positions``."""
        # One row has no spread of its own, so it is compared with the rows before it.
        mean = None
        if not kernel and len(signals) == 1:
            mean, row = self._recent_mean, np.nan_to_num(signals)
            self._recent_mean = row if mean is None else mean / 2 + row / 2
        random = torch.Generator().manual_seed(self._positions)
        if not (threshold := threshold_in_data_units(signals, kernel, random, mean)):
            return
        index = round(_BINS_PER_OCTAVE * (math.log2(threshold) - math.log2(self._first)))
        before, self._positions = self._positions, self._positions + positions
        self._weights[index] = self._weights.get(index, 0) + self._positions**2 - before**2

    def revised(self, threshold: float) -> float:
        """Return ``threshold`` if it is still close to the quantile, and otherwise the quantile."""
        weight = 0
        for index in sorted(self._weights):
            weight += self._weights[index]
            if weight >= _QUANTILE * self._positions**2:
                break
        wanted = float(2 ** (math.log2(self._first) + index / _BINS_PER_OCTAVE))
        is_close = threshold / _TOLERATED_FACTOR < wanted < threshold * _TOLERATED_FACTOR
        return threshold if is_close else wanted


def _mean(signals: Tensor) -> Tensor:
    """Return the mean of each feature over the rows, or of each channel of each signal."""
    return signals.nanmean(tuple(range(2, signals.ndim)) or 0, keepdim=True)


def _peak(signals: Array) -> float:
    return float(np.fmax.reduce(np.abs(signals), axis=None, initial=0))


def _typical_norm(signals: Tensor, kernel: tuple[int, ...], random: torch.Generator) -> float:
    norms = sample_patches(signals, kernel, _PATCHES_MEASURED, random).flatten(1).norm(dim=1)
    return float(norms[norms > 0].median()) if norms.any() else 0.0
