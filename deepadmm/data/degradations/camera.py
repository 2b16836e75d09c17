"""The noise of a camera's finished photograph, drawn anew for each sample.

It is Gaussian before a filter that stands for demosaicing and the camera's own smoothing. Colour
noise is coarser than that of brightness, both vary with brightness and from place to place, and
the result is clipped, rounded and often compressed.
"""

import io
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from deepadmm.data.degradations.config import Level
from deepadmm.imaging.colour import from_opponent
from deepadmm.imaging.noise.spectrum import MIDDLE_BAND
from deepadmm.measurements.jpeg import BLOCK

# The shares of samples that are without noise, grey, white in their noise, and compressed.
_CLEAN, _GREY, _WHITE, _COMPRESSED = 0.15, 0.1, 0.1, 0.6
# Of the samples with noise, and of those without: a sensor's pixels are finer than its lens.
_ENLARGED = 0.85, 0.1
# The true level over the one that the model is told, which an estimate may miss by this much.
_MISJUDGED = 0.7, 2.0


class Photograph(NamedTuple):
    """``clean`` and ``noisy`` are (batch, 3, H, W). ``sigma`` (batch,) is the level to assume."""

    clean: Tensor
    noisy: Tensor
    sigma: Tensor


def photographed(clean: Tensor, sigma: Level, random: np.random.Generator) -> Photograph:
    """``sigma``, in 255ths, is that of white noise with the same energy in ``MIDDLE_BAND``.

    Some samples get none, whatever their level says, to teach what is texture.
    """
    low, high = np.broadcast_to(sigma, 2)
    levels = [_between(low, high, random) / 255 for _ in clean]
    pairs = [_pair(image, level, random) for image, level in zip(clean, levels, strict=True)]
    truths, noisy = (torch.stack(images) for images in zip(*pairs, strict=True))
    return Photograph(truths, noisy, torch.tensor(levels))


def _pair(clean: Tensor, level: float, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    is_clean, is_grey, is_white, is_compressed = (
        random.random(4) < (_CLEAN, _GREY, _WHITE, _COMPRESSED)
    ).tolist()
    if random.random() < _ENLARGED[is_clean]:
        larger = F.interpolate(clean[None], scale_factor=_between(1.5, 4, random), mode="bicubic")
        clean = larger[0, :, : clean.shape[1], : clean.shape[2]].clamp(0, 1)
    if is_grey:
        clean = clean.mean(0).expand_as(clean)
    if is_clean:
        return clean, clean
    noise = _stationary(clean.shape[1:], is_white, random) * _envelope(clean, random)
    noise = noise.mean(0).expand_as(noise) if is_grey else noise
    noisy = clean + level * _between(*_MISJUDGED, random) * noise
    samples = (255 * noisy).round().clamp(0, 255).byte().movedim(0, -1).numpy()
    samples = _compressed(samples, random) if is_compressed else samples
    return clean, torch.from_numpy(samples / np.float32(255)).movedim(-1, 0)


def _stationary(size: torch.Size, is_white: bool, random: np.random.Generator) -> Tensor:
    """RGB (3, H, W), each opponent plane with the spectrum ``gain / √(1 + (f / corner)^2p)``."""
    white = torch.from_numpy(random.standard_normal((3, *size), np.float32))
    if is_white:
        return white
    frequency = torch.hypot(torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1]))
    corner, order = _between(0.13, 0.45, random), random.uniform(1.5, 3.5)
    is_as_fine = random.random() < 0.15  # as when nothing has smoothed the colours
    colour_corner = corner if is_as_fine else _between(0.045, min(corner, 0.2), random)
    colour_gain = _between(0.8, 1.2, random) if is_as_fine else _between(0.3, 1.6, random)

    def spectrum(corner: float, at: Tensor) -> Tensor:
        return (1 + (at / corner) ** (2 * order)).rsqrt()

    colours = [
        colour_gain * _between(0.7, 1.4, random) * spectrum(colour_corner, frequency)
        for _ in range(2)
    ]
    band = torch.linspace(*MIDDLE_BAND, 16)
    unit = ((spectrum(corner, band).square() * band).sum() / band.sum()).sqrt()
    filters = torch.stack([spectrum(corner, frequency), *colours]) / unit
    return from_opponent(torch.fft.irfft2(torch.fft.rfft2(white) * filters, size)[None])[0]


def _envelope(clean: Tensor, random: np.random.Generator) -> Tensor:
    """About 1. It follows a random curve of each channel's value, and is a little patchy."""
    slope, bend = random.uniform(-1.6, 0.8), random.uniform(-2.5, 0.3)
    centred = torch.lerp(clean, clean.mean(0), random.random()) - 0.4
    patches = torch.from_numpy(random.standard_normal((1, 1, *clean.shape[1:]), np.float32))
    patches = 3 * F.avg_pool2d(patches, 3, 1, 1)[0] * random.uniform(0, 0.35)
    envelope = (slope * centred + bend * centred.square() + patches).exp()
    return envelope / envelope.square().mean().sqrt()


def _compressed(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Through a JPEG file whose blocks lie anywhere, as they do in a cropped photograph."""
    top, left = random.integers(BLOCK, size=2)
    padded, file = np.pad(samples, ((top, 0), (left, 0), (0, 0)), "symmetric"), io.BytesIO()
    quality = round(101 - _between(2, 45, random))
    Image.fromarray(padded).save(file, "JPEG", quality=quality, subsampling=int(random.integers(3)))
    with Image.open(file) as image:
        return np.asarray(image)[top:, left:]


def _between(low: float, high: float, random: np.random.Generator) -> float:
    """Even in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
