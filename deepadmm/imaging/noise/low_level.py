"""Denoising below the noise levels that a ``Context`` was trained on, as 16-bit images need."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.padding import local_mean

# This is the lowest noise level at which such a denoiser runs.
SIGMA_FLOOR = 1.5 / 255
# float32 can hardly resolve a smaller share of white, so fainter noise is not amplified.
MIN_SIGMA = 1e-7
# The full correction applies where the amplified detail is at most this, within this many pixels.
_MAX_DETAIL, _RADIUS = 0.15, 4


def denoise_amplified(
    denoiser: Callable[[Tensor, float], Tensor], images: Tensor, sigma: float, floor: float
) -> Tensor:
    """Amplify the detail so that ``sigma`` becomes ``floor``, denoise it, and scale back.

    Near amplified detail that is larger than any in training, the model's error exceeds the noise.
    The correction therefore fades out there, while a flat background is still denoised.
    """
    amplified, weight = amplify(images, sigma / floor)
    return images + weight * (denoiser(amplified, floor) - amplified)


def amplify(images: Tensor, ratio: float | Tensor) -> tuple[Tensor, Tensor]:
    """Return the detail divided by ``ratio``, and the weight of each pixel's correction."""
    detail = (images - local_mean(images)) / ratio
    largest = F.max_pool2d(detail.abs().amax(1, keepdim=True), 2 * _RADIUS + 1, 1, _RADIUS)
    strength = ratio**2 + (1 - ratio**2) * (_MAX_DETAIL / largest).clamp_max(1).square()
    return detail.clamp(-1, 1), ratio * strength
