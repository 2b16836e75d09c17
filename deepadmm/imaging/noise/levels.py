"""Estimates of an image's noise level, from its patches' covariance or its flattest blocks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.imaging.colour import to_opponent
from deepadmm.measurements.jpeg import dct_matrix
from deepadmm.utils.tensors import full_precision, widened

# The band is in cycles per pixel. The picture dominates below it, and camera noise is weak above.
MIDDLE_BAND = 0.09, 0.28
BLOCK = 16

_BANDS = MIDDLE_BAND, (0.28, 0.42), (0.47, 1.0)
_MAX_BLOCKS = 20_000
_FLATTEST_FRACTION, _MIN_BLOCKS = 0.15, 4
_MAX_BINS, _BLOCKS_PER_BIN = 6, 60
_PATCH = 7
_MAX_PATCHES = 200_000
_PATCHES_PER_PIXEL = 8


def estimate_sigma(images: Tensor) -> Tensor:
    """Estimate σ for each image of (batch, channels, H, W), as (batch,).

    A clean image's patches span few directions, so the small eigenvalues of their covariance come
    from noise alone. These are spread evenly around σ², so the largest eigenvalues are dropped
    until the mean of the rest equals their median (Chen, Zhu and Heng, ICCV 2015).
    """
    return torch.stack([_sigma(image.detach()) for image in images])


def _sigma(image: Tensor) -> Tensor:
    channels, height, width = image.shape
    for side in range(_PATCH, 1, -1):
        count = max(height - side + 1, 0) * max(width - side + 1, 0)
        if count >= _PATCHES_PER_PIXEL * channels * side**2:
            break
    else:
        raise ValueError(f"a {width}×{height} image is too small to estimate its noise: give sigma")
    step = math.ceil(math.sqrt(count / _MAX_PATCHES))
    patches = image.unfold(1, side, step).unfold(2, side, step)
    rows = patches.permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1)
    centred = rows - rows.mean(1, keepdim=True)
    with full_precision(rows):
        covariance = centred @ centred.T / (rows.shape[1] - 1)
    variance = _noise_variance(covariance)
    if channels > 1:  # a grey image stored as colour has the same noise in each channel
        of_one_channel = _noise_variance(covariance[: side**2, : side**2])
        variance = torch.where((image[:1] == image[1:]).all(), of_one_channel, variance)
    return variance.sqrt()


def _noise_variance(covariance: Tensor) -> Tensor:
    """Return the mean of the k smallest eigenvalues, for the largest k with mean ≤ median."""
    eigenvalues = torch.linalg.eigvalsh(covariance).relu()
    last = torch.arange(len(eigenvalues), device=eigenvalues.device)
    means = eigenvalues.cumsum(0) / (last + 1)
    medians = (eigenvalues[last // 2] + eigenvalues[(last + 1) // 2]) / 2
    # The means increase with k, so the largest valid mean belongs to the largest k.
    return torch.where(means <= medians, means, 0).amax()


class NoiseFloor(NamedTuple):
    """The spectrum of an image's flattest blocks, which bounds that of its noise from above.

    ``brightness`` is (bins,). Each band is (bins, planes), as the σ of white noise of equal energy.
    A grey image has one plane. A colour image has brightness and two colour differences.
    """

    brightness: Tensor
    middle: Tensor
    high: Tensor
    highest: Tensor


def noise_floor(image: Tensor) -> NoiseFloor | None:
    """Measure the floor of (1 or 3, H, W). Return None if almost all blocks are constant.

    Blocks are chosen by half of their DCT coefficients and measured on the other half. Otherwise,
    choosing the flattest blocks would underestimate Gaussian noise.
    """
    blocks = _blocks(widened(image.detach()))
    if len(blocks) < _MIN_BLOCKS:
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
    bins = min(max(len(blocks) // _BLOCKS_PER_BIN, 1), _MAX_BINS)
    for members in brightness.argsort().tensor_split(bins):
        own, count = energy[members], max(round(_FLATTEST_FRACTION * len(members)), _MIN_BLOCKS)
        first, second = (
            own[own[..., bands[0] & part].mean((1, 2)).argsort()[:count]].mean(0)
            for part in (half, ~half)
        )
        spectrum = torch.where(half, second, first)
        levels = [spectrum[:, band].mean(1).sqrt() for band in bands]
        rows.append((brightness[members].mean(), *levels))
    return NoiseFloor(*(torch.stack(column) for column in zip(*rows, strict=True)))


def camera_sigma(images: Tensor) -> Tensor:
    """Return the level for a ``CameraDenoiser``, (batch,), from (batch, 1 or 3, H, W).

    The level is the median of the middle band's floor over the brightness bins. Texture that covers
    the whole image therefore counts as noise.
    """
    floors = [noise_floor(image) for image in images]
    zero = widened(images).new_zeros(())
    return torch.stack([zero if floor is None else camera_level(floor) for floor in floors])


def camera_level(floor: NoiseFloor) -> Tensor:
    """The model sees grey as three equal channels, whose brightness has √3 times the noise."""
    return floor.middle[:, 0].median() * (3**0.5 if floor.middle.shape[1] == 1 else 1)


def _blocks(image: Tensor) -> Tensor:
    """Return (blocks, channels, 16, 16), without the blocks that are constant or much clipped."""
    channels, height, width = image.shape
    if min(height, width) < BLOCK:
        return image.new_empty(0, channels, BLOCK, BLOCK)
    # An odd step visits every offset within a JPEG's 8×8 blocks.
    step = max(math.ceil(math.sqrt(height * width / _MAX_BLOCKS)) | 1, 7)
    grid = image.unfold(1, BLOCK, step).unfold(2, BLOCK, step)
    blocks = grid.permute(1, 2, 0, 3, 4).flatten(0, 1)
    is_constant = (blocks.diff(dim=2)[..., 1:] == 0) & (blocks.diff(dim=3)[..., 1:, :] == 0)
    is_extreme = (blocks == image.amin()) | (blocks == image.amax())
    is_clipped = is_extreme.flatten(1).float().mean(1) > 0.25
    return blocks[~(is_constant.flatten(1).all(1) | is_clipped)]
