"""The level of white noise in an image."""

import math

import torch
from torch import Tensor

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
    if channels > 1 and (image[:1] == image[1:]).all():  # grey stored as colour has one noise
        patches = patches[:1]
    rows = patches.permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1)
    eigenvalues = torch.linalg.eigvalsh(rows.cov()).relu()
    for kept in range(len(eigenvalues), 0, -1):
        smallest = eigenvalues[:kept]
        if smallest.mean() <= smallest.quantile(0.5):
            break
    return smallest.mean().sqrt()
