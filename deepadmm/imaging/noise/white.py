"""An estimate of the level of white noise in an image."""

import math

import torch
from torch import Tensor

from deepadmm.utils.tensors import full_precision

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
