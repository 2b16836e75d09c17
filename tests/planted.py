"""A recording with planted events of two kinds, for the tests of recordings."""

from typing import NamedTuple

import numpy as np
import torch

import deepadmm as da
from deepadmm.recordings.recording import Recording

RATE, TAPS = 500, 48
_LAGS = np.arange(TAPS) - (TAPS - 1) // 2
_SHARP = np.exp(-((_LAGS / 2) ** 2)) - 0.3 * np.exp(-(((_LAGS - 5) / 3) ** 2))
_RINGING = -np.cos(_LAGS * 0.8) * np.exp(-((_LAGS / 6) ** 2))
# Each has its largest deflection, of height 1 or nearly, at its middle tap.
WAVEFORMS = np.array([[_SHARP, -0.4 * _SHARP], [_RINGING, 0.7 * _RINGING]])


class Planted(NamedTuple):
    signal: np.ndarray  # (channels, time)
    samples: np.ndarray
    kinds: np.ndarray
    heights: np.ndarray


def planted(count=60, noise=0.02, drift=0.0, seed=0, spacing=90):
    random = np.random.default_rng(seed)
    samples = 60 + np.cumsum(random.integers(spacing - 30, spacing + 30, count))
    kinds, heights = (random.random(count) < 0.3).astype(int), random.uniform(0.8, 1.3, count)
    signal = noise * random.standard_normal((2, samples[-1] + 100))
    for sample, kind, height in zip(samples, kinds, heights, strict=True):
        signal[:, sample + _LAGS] += height * WAVEFORMS[kind]
    signal += drift * (2 + np.sin(np.arange(signal.shape[1]) / 400 + [[0], [2]]))
    return Planted(signal, samples, kinds, heights)


def as_recording(signal, rate=RATE, channels=None, units=None):
    blank = ("",) * len(signal)
    source = lambda start, stop: signal[:, start:stop]  # noqa: E731
    return Recording("planted", rate, channels or blank, units or blank, signal.shape[1], source)


def true_model(**options):
    """The planted waveforms, at norms other than 1."""
    dictionary = da.ConvDictionary.from_tensor(torch.from_numpy(WAVEFORMS).float())
    network = da.ADMMNet([dictionary], threshold=0.5, shrinkage="relu", iterations=8)
    return da.WaveformModel(network, RATE, **options)
