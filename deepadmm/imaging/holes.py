"""Smooth guesses for missing pixels. ``data`` is (batch, channels, H, W), and zero in the holes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.padding import local_mean

# The share of a window that must be known for its mean to count as much as a wider one's.
_ENOUGH = 1e-2
# A cell of the pyramid that knows this share takes nothing from a wider one.
_PLENTY = 0.25
_SWEEPS = 8
# The model has seen no hole that is deeper than this, and would let its brightness drift.
_REACH = 5


def filled(data: Tensor, known: Tensor) -> Tensor:
    """Each hole takes the mean of the known pixels in the narrowest window that has some."""
    guess = spread(data, known)
    for window in (local_mean, lambda x: _binomial(x, 8), lambda x: _binomial(x, 2)):
        guess = (window(data) + _ENOUGH * guess) / (window(known) + _ENOUGH)
    return torch.where(known > 0, data, guess)


def depths(known: Tensor) -> Tensor:
    """True far from every known pixel."""
    rows = F.max_pool2d(known, (1, 2 * _REACH + 1), 1, (0, _REACH))
    return F.max_pool2d(rows, (2 * _REACH + 1, 1), 1, (_REACH, 0)) == 0


def spread(data: Tensor, known: Tensor) -> Tensor:
    """A membrane over holes of any size, by Jacobi's sweeps on a pyramid. ``known`` is 0 to 1."""
    height, width = data.shape[2:]
    if height == width == 1:
        return data / known.clamp_min(torch.finfo(known.dtype).tiny)
    half = (height + 1) // 2, (width + 1) // 2
    wider = spread(F.adaptive_avg_pool2d(data, half), F.adaptive_avg_pool2d(known, half))
    guess, lack = F.interpolate(wider, (height, width), mode="bilinear"), (_PLENTY - known).relu()
    for _ in range(_SWEEPS):
        around = F.avg_pool2d(guess, 3, 1, 1, count_include_pad=False)
        guess = (data + lack * around) / (known + lack)
    return guess


def _binomial(images: Tensor, order: int) -> Tensor:
    images = F.pad(images, [order // 2] * 4)
    for _ in range(order):
        images = F.avg_pool2d(images, 2, 1)
    return images
