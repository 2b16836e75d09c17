"""The level of white noise in an image."""

import math

import torch
from torch import Tensor

from deepadmm.utils.tensors import full_precision

_PATCH = 7
_MOST_PATCHES = 200_000
_PATCHES_PER_PIXEL = 8


def estimate_sigma(images: Tensor) -> Tensor:
    """σ for each of (batch, channels, H, W), as (batch,).

    A clean image's patches fill few directions, so the small eigenvalues of their covariance are
    noise alone. Those lie evenly about σ², so the largest are dropped until the mean meets the
    median (Chen, Zhu and Heng, ICCV 2015).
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
    step = math.ceil(math.sqrt(count / _MOST_PATCHES))
    patches = image.unfold(1, side, step).unfold(2, side, step)
    covariance = _covariance(patches.permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1))
    variance = _noise_variance(covariance)
    if channels > 1:  # grey stored as colour has one noise
        of_one_channel = _noise_variance(covariance[: side**2, : side**2])
        variance = torch.where((image[:1] == image[1:]).all(), of_one_channel, variance)
    return variance.sqrt()


def _covariance(rows: Tensor) -> Tensor:
    centred = rows - rows.mean(1, keepdim=True)
    with full_precision(rows):
        return centred @ centred.T / (rows.shape[1] - 1)


def _noise_variance(covariance: Tensor) -> Tensor:
    """The mean of the most small eigenvalues whose mean is at most their median."""
    eigenvalues = torch.linalg.eigvalsh(covariance).relu()
    last = torch.arange(len(eigenvalues), device=eigenvalues.device)
    means = eigenvalues.cumsum(0) / (last + 1)
    medians = (eigenvalues[last // 2] + eigenvalues[(last + 1) // 2]) / 2
    # The means only grow with the count, so the largest belongs to the most.
    return torch.where(means <= medians, means, 0).amax()
