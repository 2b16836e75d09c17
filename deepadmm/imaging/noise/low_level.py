"""Noise that is fainter than any that a ``Context`` has seen, as deep images can have."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.padding import local_mean

# The least level that such a denoiser runs at.
SIGMA_FLOOR = 1.5 / 255
# Amplified detail up to this size, within this many pixels, gets the whole change.
_CALM, _REACH = 0.15, 4


def denoise_amplified(
    denoiser: Callable[[Tensor, float], Tensor], images: Tensor, sigma: float
) -> Tensor:
    """Denoise the detail at a gain that brings ``sigma`` up to ``SIGMA_FLOOR``.

    Beside detail that is then larger than any it knows, a model errs by more than the noise. So
    there the change fades, and a calm background is still denoised.
    """
    ratio = sigma / SIGMA_FLOOR
    detail = (images - local_mean(images)) / ratio
    seen = detail.clamp(-1, 1)
    largest = F.max_pool2d(detail.abs().amax(1, keepdim=True), 2 * _REACH + 1, 1, _REACH)
    share = ratio**2 + (1 - ratio**2) * (_CALM / largest).clamp_max(1).square()
    return images + ratio * share * (denoiser(seen, SIGMA_FLOOR) - seen)
