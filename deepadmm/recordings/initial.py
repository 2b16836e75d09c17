"""The atoms and the threshold that learning starts from, found by clustering a signal's peaks."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import maximum_filter1d

from deepadmm.recordings.excerpts import Excerpts, activity, local_power
from deepadmm.recordings.pursuit import pursue
from deepadmm.recordings.waveforms import centring_shifts, unit_norm

_MAX_PEAKS, _CANDIDATES_PER_ATOM, _MIN_CANDIDATES, _AVERAGING_STEPS = 512, 12, 48, 3
# The threshold is this many standard deviations of the noise. It is at least the first share of
# the peaks' lower quartile, and at most the second share of their median.
_DEVIATIONS, _MIN_SHARE, _MAX_SHARE = 3.0, 0.2, 0.5
# The noise is measured without the events above this share of the lower quartile.
_EVENT_SHARE = 0.35
# A peak is outsize if its power is this many times that of the peak at this quantile.
_OUTSIZE, _LARGE = 2.0, 0.9


class Start(NamedTuple):
    """Unit atoms (atoms, channels, taps), a threshold, and a factor for each excerpt.

    The factors scale down outsize excerpts, where one artefact would otherwise claim an atom.
    """

    atoms: np.ndarray
    threshold: float
    factors: np.ndarray


def starting_point(excerpts: Excerpts, count: int, taps: int, random: np.random.Generator) -> Start:
    signal, known = excerpts.joined()
    power = local_power(signal, taps)
    peaks = np.flatnonzero((power == maximum_filter1d(power, taps | 1)) & (power > 0) & known)
    weights = activity(power[peaks], power[known])
    limit = _OUTSIZE * _quantile(power[peaks], _LARGE, weights)
    factors = np.sqrt(limit / power.reshape(len(excerpts.values), -1).max(1).clip(limit))

    drawn = np.argsort(random.exponential(size=len(peaks)) / weights)[:_MAX_PEAKS]
    atoms, nearest, sizes = _clustered(signal, peaks[drawn], weights[drawn], count, taps)
    quartile, median = (_quantile(sizes, level, weights[drawn]) for level in (0.25, 0.5))
    noise = pursue(signal, known, atoms, _EVENT_SHARE * quartile).noise
    level = _DEVIATIONS * np.average(noise[nearest], weights=weights[drawn])
    return Start(atoms, float(np.clip(level, _MIN_SHARE * quartile, _MAX_SHARE * median)), factors)


def _clustered(
    signal: np.ndarray, peaks: np.ndarray, weights: np.ndarray, count: int, taps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run k-means with shifts on the peaks. Return the means, and each peak's mean and size."""
    # ``windows[n]`` is the patch (channels, taps) that is centred on sample n − taps.
    padded = np.pad(signal, ((0, 0), (taps + (taps - 1) // 2, 2 * taps)))
    windows, peaks = sliding_window_view(padded, taps, axis=1).swapaxes(0, 1), peaks + taps
    tried = max(_CANDIDATES_PER_ATOM * count, _MIN_CANDIDATES)
    candidates = unit_norm(windows[peaks[:tried]])
    sizes, _ = _matches(windows, peaks, candidates)
    np.fill_diagonal(sizes, 0)  # A candidate must not be chosen for explaining itself.
    norms = np.linalg.norm(windows[peaks], axis=(1, 2)).clip(np.finfo(float).tiny)
    explained = np.square(sizes.clip(0, norms[:, None]) / norms[:, None])
    atoms = candidates[_representatives(explained, weights, count)]

    for step in range(_AVERAGING_STEPS + 1):
        sizes, places = _matches(windows, peaks, atoms)
        nearest = sizes.argmax(1)
        shifts = centring_shifts(atoms) * (step == _AVERAGING_STEPS)
        for atom in np.unique(nearest):
            own = nearest == atom
            patches = unit_norm(windows[places[own, atom] - shifts[atom]])
            atoms[atom] = unit_norm(np.tensordot(weights[own], patches, 1)[None])[0]
    return atoms, nearest, sizes.max(1)


def _matches(
    windows: np.ndarray, peaks: np.ndarray, atoms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each peak's largest correlation with each atom nearby, and where it is reached."""
    taps = atoms.shape[2]
    radius, size = taps // 8, next_fast_len(taps + taps // 4, real=True)
    ends = windows[peaks + radius][..., taps - 2 * radius :]
    spectra = rfft(np.concatenate([windows[peaks - radius], ends], 2), size)
    sizes, places = np.empty((2, len(peaks), len(atoms)))
    for index, atom in enumerate(rfft(atoms, size).conj()):
        found = irfft((spectra * atom).sum(1), size)[:, : 2 * radius + 1]
        sizes[:, index], places[:, index] = found.max(1), peaks + found.argmax(1) - radius
    return sizes, places.astype(int)


def _representatives(explained: np.ndarray, weights: np.ndarray, count: int) -> list[int]:
    """Choose candidates greedily, so that each peak is well explained by one of them."""
    chosen: list[int] = []
    best = np.zeros((len(explained), 1))
    for _ in range(count):
        gains = weights @ (explained - best).clip(0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        best = np.maximum(best, explained[:, chosen[-1:]])
    return chosen


def _quantile(values: np.ndarray, level: float, weights: np.ndarray) -> float:
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))
