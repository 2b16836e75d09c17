"""Magnitude images as other scanners and sequences might have made them.

A folder of scans has one contrast, one resolution and one floor of noise. A model that sees only
those learns them by heart, and does far worse on anyone else's.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.data.degradations.noise import unit_noise

# The shares of images with other contrasts, an outline, another resolution, a blanked background.
_REMAPPED, _OUTLINED, _RESCANNED, _BLANKED = 0.3, 0.35, 0.6, 0.2
_POWERS, _MOST_NOISE, _LEAST_PEAK = (0.7, 2.0), 0.03, 0.2


def varied(image: Tensor, random: np.random.Generator) -> Tensor:
    """A magnitude (1, H, W) with a peak near 1, from any grey picture."""
    image = image.abs() / image.abs().max().clamp_min(_LEAST_PEAK)
    if random.random() < _REMAPPED:
        shades = np.r_[0, random.uniform(0.1, 1, random.integers(2, 5))]
        image = image.new_tensor(np.interp(image, np.linspace(0, 1, len(shades)), shades))
    else:
        image = image ** np.exp(random.uniform(*np.log(_POWERS)))
    if random.random() < _OUTLINED:
        field = smooth_field(image.shape[1:], 48, random)
        depth = field - field.quantile(random.uniform(0.1, 0.5))
        image = image * (random.uniform(5, 40) * depth).clamp(0, 1)
    tissue = F.avg_pool2d(image, 5, 1, 2, count_include_pad=False) > random.uniform(0.02, 0.12)
    if random.random() < _RESCANNED:
        image = _rescanned(image, random)
    return image * tissue if random.random() < _BLANKED and tissue.float().mean() > 0.2 else image


def smooth_field(size: tuple[int, ...], spacing: int, random: np.random.Generator) -> Tensor:
    """(1, H, W), through normal values about ``spacing`` pixels apart."""
    knots = random.standard_normal((1, 1, *(n // spacing + 2 for n in size)), np.float32)
    return F.interpolate(torch.from_numpy(knots), tuple(size), mode="bicubic")[0]


def _rescanned(image: Tensor, random: np.random.Generator) -> Tensor:
    """With noise of its own, through a round or square window on k-space."""
    noise = 2**0.5 * _MOST_NOISE * random.random() ** 2 * unit_noise(image + 0j, random)
    rows, columns = (
        torch.fft.fftfreq(n).abs() / random.uniform(0.3, 0.75) for n in image.shape[1:]
    )
    radii = (torch.hypot if random.random() < 0.7 else torch.maximum)(rows[:, None], columns)
    window = 1 / (1 + radii ** random.uniform(2, 12))
    scanned: Tensor = torch.fft.ifft2(torch.fft.fft2(image + noise) * window).abs()
    return scanned
