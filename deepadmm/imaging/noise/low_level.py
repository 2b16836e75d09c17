"""Denoising below the noise levels that a ``Context`` was trained on, as 16-bit images need."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.padding import local_mean

# This is the lowest noise level at which such a denoiser runs.
SIGMA_FLOOR = 1.5 / 255
# The full correction applies where the amplified detail is at most this, within this many pixels.
_MAX_DETAIL, _RADIUS = 0.15, 4


def denoise_amplified(
    denoiser: Callable[[Tensor, float], Tensor], images: Tensor, sigma: float, floor: float
) -> Tensor:
    """Amplify the detail so that ``sigma`` becomes ``floor``, denoise it, and scale back.

    Near amplified detail that is larger than any in training, the model's error exceeds the noise.
    The correction therefore fades out there, while a flat background is still denoised.
    """
    ratio = sigma / floor
    detail = (images - local_mean(images)) / ratio
    clipped = detail.clamp(-1, 1)
    largest = F.max_pool2d(detail.abs().amax(1, keepdim=True), 2 * _RADIUS + 1, 1, _RADIUS)
    strength = ratio**2 + (1 - ratio**2) * (_MAX_DETAIL / largest).clamp_max(1).square()
    return images + ratio * strength * (denoiser(clipped, floor) - clipped)
