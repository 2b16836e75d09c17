"""Smooth guesses for missing pixels. ``data`` is (batch, channels, H, W), and zero in the holes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.padding import local_mean

# The share of a window that must be known for its mean to count as much as a wider one's.
_ENOUGH = 1e-2
# A cell of the pyramid that knows this share takes nothing from a wider one.
_PLENTY = 0.25


def filled(data: Tensor, known: Tensor) -> Tensor:
    """Each hole takes the mean of the known pixels in the narrowest window that has some."""
    guess = spread(data, known)
    for window in (local_mean, lambda x: _binomial(x, 8), lambda x: _binomial(x, 2)):
        guess = (window(data) + _ENOUGH * guess) / (window(known) + _ENOUGH)
    return torch.where(known > 0, data, guess)


def spread(data: Tensor, known: Tensor) -> Tensor:
    """A hole of any size takes its values from a pyramid of means. ``known`` is 0 to 1."""
    height, width = data.shape[2:]
    if height == width == 1:
        return data / known.clamp_min(torch.finfo(known.dtype).tiny)
    half = (height + 1) // 2, (width + 1) // 2
    wider = spread(F.adaptive_avg_pool2d(data, half), F.adaptive_avg_pool2d(known, half))
    lack = (_PLENTY - known).relu()
    return (data + lack * F.interpolate(wider, (height, width), mode="bilinear")) / (known + lack)


def _binomial(images: Tensor, order: int) -> Tensor:
    images = F.pad(images, [order // 2] * 4)
    for _ in range(order):
        images = F.avg_pool2d(images, 2, 1)
    return images
