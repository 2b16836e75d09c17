"""Simulated k-space: masks with frequency zero first, and images with a smooth phase."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.degradations.anatomy import smooth_field, varied
from deepadmm.data.degradations.config import Level
from deepadmm.data.degradations.noise import drawn, unit_noise
from deepadmm.measurements import Fourier

_RATES = 0.1, 0.55
# The shares of samples with a phase, with noise, and of those, whose noise the model is told of.
_PHASED, _NOISY, _TOLD = 0.35, 0.25, 0.6


def scanned(clean: Tensor, sigma: Level, random: np.random.Generator) -> dict[str, Tensor]:
    """A batch whose ``clean`` is complex, from grey pictures (batch, 1, H, W)."""
    size, count = clean.shape[2:], len(clean)
    kinds = random.choice(3, count, p=[0.5, 0.25, 0.25])
    draws = [(radial_mask, cartesian_mask, random_mask)[kind] for kind in kinds]
    mask = torch.stack([draw(size, random.uniform(*_RATES), random) for draw in draws])[:, None]
    truth = torch.stack([varied(image, random) * _phase(size, random) for image in clean])
    noise = drawn(sigma, count, random, 1 / 255) * torch.from_numpy(random.random(count) < _NOISY)
    observed = Fourier(mask)(truth + noise[:, None, None, None] * unit_noise(truth, random))
    told = noise * torch.from_numpy(random.random(count) < _TOLD)
    return {"clean": truth, "observed": observed, "mask": mask, "sigma": told}


def radial_mask(size: Sequence[int], rate: float, random: np.random.Generator) -> Tensor:
    """The fewest evenly spaced spokes through the centre that cover ``rate`` of the grid."""
    offset, radii = random.random(), np.linspace(-0.71, 0.71, round(1.42 * max(size)) | 1)
    spokes = max(int(rate * min(size) / 1.3), 1)
    while True:
        angles = np.pi * (np.arange(spokes)[:, None] + offset) / spokes
        rows, columns = radii * np.sin(angles), radii * np.cos(angles)
        inside, mask = np.maximum(abs(rows), abs(columns)) <= 0.5, np.zeros(size, bool)
        places = (
            np.rint(f[inside] * n).astype(int) for f, n in ((rows, size[0]), (columns, size[1]))
        )
        mask[tuple(place % n for place, n in zip(places, size, strict=True))] = True
        if mask.mean() >= rate:
            return torch.from_numpy(mask)
        spokes += 1


def cartesian_mask(
    size: Sequence[int], rate: float, random: np.random.Generator, regular: float = 0.25
) -> Tensor:
    """Whole rows or columns, a third of them at the centre.

    The rest are evenly spaced with the chance ``regular``, as for parallel imaging, or else random.
    """
    axis = int(random.integers(2))
    frequencies = abs(np.fft.fftfreq(size[axis]))
    if random.random() < regular:
        step = max(round(1.5 / rate), 2)
        lines = (np.arange(size[axis]) % step == 0) | (frequencies <= rate / 6)
    else:
        lines = _thinned(frequencies, rate, rate / 6, random.uniform(0, 1.5), random)
    return torch.from_numpy(np.broadcast_to(np.expand_dims(lines, 1 - axis), size).copy())


def random_mask(size: Sequence[int], rate: float, random: np.random.Generator) -> Tensor:
    """Single entries, more densely towards the centre."""
    frequencies = np.hypot(np.fft.fftfreq(size[0])[:, None], np.fft.fftfreq(size[1]))
    return torch.from_numpy(_thinned(frequencies, rate, 0.04, random.uniform(0.5, 2.5), random))


def _thinned(
    frequencies: np.ndarray, rate: float, centre: float, decay: float, random: np.random.Generator
) -> np.ndarray:
    """All up to ``centre``, and others with chances that fall as this power of the frequency."""
    waits = random.exponential(size=frequencies.shape) * (frequencies + 0.05) ** decay
    waits[frequencies <= centre] = 0
    chosen: np.ndarray = waits <= np.quantile(waits, rate)
    return chosen


def _phase(size: torch.Size, random: np.random.Generator) -> Tensor:
    """(1, H, W) of unit modulus. Its finer part is what a low-resolution image cannot show."""
    angles = torch.zeros(1, *size)
    if random.random() < _PHASED:
        for spacing, most in ((96, 1.5), (24, 0.3), (6, 0.08)):
            angles += most * random.random() * smooth_field(size, spacing, random)
    return torch.polar(torch.ones_like(angles), angles)
