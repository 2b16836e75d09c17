"""Colour transforms for images of shape (batch, 3, H, W)."""

import torch
from torch import Tensor

from deepadmm.measurements.jpeg import LEVEL_SHIFT


def to_opponent(rgb: Tensor) -> Tensor:
    """Return brightness and two colour differences. The map is orthonormal, so σ is unchanged."""
    red, green, blue = rgb.unbind(1)
    planes = (red + green + blue) / 3**0.5, (red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5
    return torch.stack(planes, 1)


def from_opponent(opponent: Tensor) -> Tensor:
    grey, warm, purple = opponent[:, 0] / 3**0.5, opponent[:, 1] / 2**0.5, opponent[:, 2] / 6**0.5
    return torch.stack([grey + warm + purple, grey - 2 * purple, grey - warm + purple], 1)


def from_ycbcr(luma: Tensor, blue: Tensor, red: Tensor) -> Tensor:
    """Convert JPEG's components to RGB. Each is (batch, 1, H, W), and zero chroma is 128/255."""
    blue, red = blue - LEVEL_SHIFT, red - LEVEL_SHIFT
    rgb = luma.repeat(1, 3, 1, 1)
    rgb[:, 0:1].add_(red, alpha=1.402)
    rgb[:, 1:2].sub_(blue, alpha=0.344136).sub_(red, alpha=0.714136)
    rgb[:, 2:3].add_(blue, alpha=1.772)
    return rgb
