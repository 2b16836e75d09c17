"""The spectrum of an image's flattest blocks, which is that of its noise, or more."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.imaging.colour import to_opponent
from deepadmm.measurements.jpeg import dct_matrix
from deepadmm.utils.tensors import full_precision, widened

# In cycles for each pixel. Below it lies the picture, and above it a camera leaves little.
MIDDLE_BAND = 0.09, 0.28
BLOCK = 16

_BANDS = MIDDLE_BAND, (0.28, 0.42), (0.47, 1.0)
_MOST_BLOCKS = 20_000
_FLATTEST, _FEWEST = 0.15, 4
_MOST_BINS, _BLOCKS_PER_BIN = 6, 60


class Floor(NamedTuple):
    """For each of some bins of brightness, the σ of white noise with the energy of each band.

    ``brightness`` is (bins,). The others are (bins, planes): the one of a grey image, or
    brightness and two colour differences.
    """

    brightness: Tensor
    middle: Tensor
    high: Tensor
    highest: Tensor


def noise_floor(image: Tensor) -> Floor | None:
    """Of (1 or 3, H, W), or None if it has hardly any block that is not constant.

    Blocks are chosen by half of their cosine coefficients and measured on the other half, so that
    choosing the flattest does not make Gaussian noise look weaker than it is.
    """
    blocks = _blocks(widened(image.detach()))
    if len(blocks) < _FEWEST:
        return None
    brightness = blocks.mean((1, 2, 3))
    planes = to_opponent(blocks) if len(image) == 3 else blocks
    index, waves = torch.arange(BLOCK, device=image.device), dct_matrix(blocks, BLOCK)
    with full_precision(blocks):
        energy = (waves @ (planes - planes.mean((2, 3), keepdim=True)) @ waves.T).square()
    frequency = (index[:, None] ** 2 + index**2).sqrt() / (2 * BLOCK)
    bands = [(low <= frequency) & (frequency < top) for low, top in _BANDS]
    half = (index[:, None] + index) % 2 == 0

    rows = []
    bins = min(max(len(blocks) // _BLOCKS_PER_BIN, 1), _MOST_BINS)
    for members in brightness.argsort().tensor_split(bins):
        own, count = energy[members], max(round(_FLATTEST * len(members)), _FEWEST)
        first, second = (
            own[own[..., bands[0] & part].mean((1, 2)).argsort()[:count]].mean(0)
            for part in (half, ~half)
        )
        spectrum = torch.where(half, second, first)
        levels = [spectrum[:, band].mean(1).sqrt() for band in bands]
        rows.append((brightness[members].mean(), *levels))
    return Floor(*(torch.stack(column) for column in zip(*rows, strict=True)))


def camera_sigma(images: Tensor) -> Tensor:
    """The level that a ``CameraDenoiser`` takes, for each of (batch, 1 or 3, H, W), as (batch,).

    It is the median over brightness of the floor in the middle band, and so counts any texture
    that covers the whole image.
    """
    floors = [noise_floor(image) for image in images]
    zero = widened(images).new_zeros(())
    return torch.stack([zero if floor is None else camera_level(floor) for floor in floors])


def camera_level(floor: Floor) -> Tensor:
    """A grey image goes in as three equal channels, whose brightness has √3 times its noise."""
    return floor.middle[:, 0].median() * (3**0.5 if floor.middle.shape[1] == 1 else 1)


def _blocks(image: Tensor) -> Tensor:
    """(blocks, channels, 16, 16), without those that are in large part borders or burnt out."""
    channels, height, width = image.shape
    if min(height, width) < BLOCK:
        return image.new_empty(0, channels, BLOCK, BLOCK)
    # An odd step meets every place within a JPEG's blocks.
    step = max(math.ceil(math.sqrt(height * width / _MOST_BLOCKS)) | 1, 7)
    blocks = (
        image.unfold(1, BLOCK, step).unfold(2, BLOCK, step).permute(1, 2, 0, 3, 4).flatten(0, 1)
    )
    still = (blocks.diff(dim=2)[..., 1:] == 0) & (blocks.diff(dim=3)[..., 1:, :] == 0)
    at_an_end = (blocks == image.amin()) | (blocks == image.amax())
    is_clipped = at_an_end.flatten(1).float().mean(1) > 0.25
    return blocks[~(still.flatten(1).all(1) | is_clipped)]
