"""Removal of photon noise by a Gaussian denoiser, through the generalised Anscombe transform."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from deepadmm.imaging.noise.photon import PhotonNoise
from deepadmm.imaging.padding import local_mean

# These many pixels of context are needed on each side, in addition to the denoiser's own.
ANSCOMBE_OVERLAP = 24
# This is in photons. Anscombe's 3/8 leaves too little variance below two photons.
_SHIFT = 0.25


def anscombe(values: Tensor, noise: PhotonNoise) -> Tensor:
    """Return ``2 √(variance(y) + gain² / 4) / gain`` plus a constant, whose noise has level 1.

    Read noise gives values at which the variance would be negative. The tangent continues the
    curve there. The result is 0 at the offset, and stays accurate as the gain goes to 0.
    """
    gain, offset, read_noise = noise
    lowest = offset - read_noise**2 / gain if gain else -math.inf
    above = values.clamp_min(lowest)
    result = 2 * (above - offset) / (_level(above, noise) + _level_at_offset(noise))
    return result + (values - above) / (_SHIFT**0.5 * gain) if gain else result


def inverse_anscombe(transformed: Tensor, noise: PhotonNoise) -> Tensor:
    """Return about E[y], given E[anscombe(y)].

    The transform is concave, so its algebraic inverse is too dark, by a quarter of a photon.
    """
    gain, offset, _ = noise
    start = _level_at_offset(noise)
    if not gain:
        return offset + start * transformed
    least = _SHIFT**0.5 * gain
    above = transformed.clamp_min(2 * (least - start) / gain)
    values = offset + above * (start + gain * above / 4) + least * (transformed - above)
    # The bias vanishes with the light.
    return values - gain / 4 * torch.expm1(-3 * noise.variance(values) / gain**2)


def with_anscombe(
    denoise: Callable[[Tensor], Tensor], noise: PhotonNoise, sigma: float
) -> Callable[[Tensor], Tensor]:
    """Turn a denoiser of white noise of level ``sigma`` into one of photon noise.

    Real detectors are not exactly Poisson, so a bias remains after the inverse. The local mean of
    the residual measures it, and each pixel is corrected in proportion to its noise level.
    """

    def run(values: Tensor) -> Tensor:
        denoised = denoise(noise.offset + sigma * anscombe(values, noise))
        estimate = inverse_anscombe((denoised - noise.offset) / sigma, noise)
        level = _level(estimate, noise)
        bias, total = (local_mean(local_mean(each)) for each in (values - estimate, level))
        return estimate + level * bias / total

    return run


def _level(values: Tensor, noise: PhotonNoise) -> Tensor:
    return (noise.variance(values) + _SHIFT * noise.gain**2).sqrt()


def _level_at_offset(noise: PhotonNoise) -> float:
    return math.sqrt(noise.read_noise**2 + _SHIFT * noise.gain**2)
