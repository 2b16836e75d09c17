"""Smooth guesses for missing pixels. ``data`` is (batch, channels, H, W), and zero in the holes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.padding import local_mean

# If this share of a window is known, its mean counts as much as the mean of the next coarse one.
_PRIOR_WEIGHT = 1e-2
# If this share of a pyramid cell is known, the cell takes nothing from its neighbours.
_FULL_COVERAGE = 0.25
_SWEEPS = 8
# Training has no holes that are deeper than this many pixels, so the brightness drifts in them.
_MAX_DEPTH = 5


def smooth_fill(data: Tensor, known: Tensor) -> Tensor:
    """Fill each hole with the mean of the known pixels in the narrowest window that has any."""
    guess = harmonic_fill(data, known)
    for window in (local_mean, lambda x: _binomial(x, 8), lambda x: _binomial(x, 2)):
        guess = (window(data) + _PRIOR_WEIGHT * guess) / (window(known) + _PRIOR_WEIGHT)
    return torch.where(known > 0, data, guess)


def deep_holes(known: Tensor) -> Tensor:
    """Return a mask of the pixels that are far from every known pixel."""
    rows = F.max_pool2d(known, (1, 2 * _MAX_DEPTH + 1), 1, (0, _MAX_DEPTH))
    return F.max_pool2d(rows, (2 * _MAX_DEPTH + 1, 1), 1, (_MAX_DEPTH, 0)) == 0


def harmonic_fill(data: Tensor, known: Tensor) -> Tensor:
    """Fill holes of any size by Jacobi sweeps on a pyramid. ``known`` lies in [0, 1]."""
    height, width = data.shape[2:]
    if height == width == 1:
        return data / known.clamp_min(torch.finfo(known.dtype).tiny)
    half = (height + 1) // 2, (width + 1) // 2
    coarse = harmonic_fill(F.adaptive_avg_pool2d(data, half), F.adaptive_avg_pool2d(known, half))
    guess = F.interpolate(coarse, (height, width), mode="bilinear")
    lack = (_FULL_COVERAGE - known).relu()
    for _ in range(_SWEEPS):
        around = F.avg_pool2d(guess, 3, 1, 1, count_include_pad=False)
        guess = (data + lack * around) / (known + lack)
    return guess


def _binomial(images: Tensor, order: int) -> Tensor:
    images = F.pad(images, [order // 2] * 4)
    for _ in range(order):
        images = F.avg_pool2d(images, 2, 1)
    return images
