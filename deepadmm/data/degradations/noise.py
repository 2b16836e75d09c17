"""Gaussian, Poisson and impulse noise, and data terms that scale with the noise."""

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.degradations.base import BuiltIn
from deepadmm.data.degradations.config import DegradationConfig, Level
from deepadmm.data.sources.base import Batch
from deepadmm.imaging import Denoiser
from deepadmm.network import ADMMNet
from deepadmm.utils.tensors import per_sample, sample_sum, squared_norm

# Relative to the data's peak, this is the rounding error of a blur and the lowest noise level.
_ROUNDING = 1e-5


class Noise(BuiltIn):
    """Noise on the signal itself, with no measurement."""

    provides = ("sigma",)
    keys = BuiltIn.keys | {"impulse", "photons", "camera"}

    def degrade(self, clean: Tensor, random: np.random.Generator) -> Batch:
        return add_noise(clean, self.config, random, self.images)

    def image_model(self, network: ADMMNet) -> nn.Module | None:
        return None if self.config.has_other_noise else Denoiser(network)


def add_noise(
    exact: Tensor,
    config: DegradationConfig,
    random: np.random.Generator,
    images: bool,
    measured: Tensor | None = None,
) -> Batch:
    """Add Poisson, Gaussian and impulse noise, in that order, and return ``observed``.

    The result also holds ``sigma``, the expected RMS of all the noise where ``measured`` is 1.
    Under ``config.relative`` it holds each sample's ``weight`` or ``radius`` too.
    """
    measured = torch.ones_like(exact.real) if measured is None else measured
    entries = sample_sum(measured).clamp_min(1)
    if config.snr is None:
        sigma = draw_uniform(config.sigma, len(exact), random, 1 / 255 if images else 1.0)
    else:
        sigma = (squared_norm(exact) / exact[0].numel()).sqrt() * 10 ** (-config.snr / 20)
    gaussian = per_sample(sigma, exact) * white_noise(exact, random)
    if config.loss == "poisson" or config.photons is not None:
        exact = _poisson_rates(exact)
    data, variance, photons = exact + gaussian, per_sample(sigma, exact).square(), None
    if config.photons is not None:
        # The draw is log-uniform, because a wide uniform range would seldom give a dark sample.
        logarithms = tuple(np.log(np.broadcast_to(config.photons, 2)))
        photons = draw_uniform(logarithms, len(exact), random).exp()
        gain = per_sample(photons, exact)
        counts = torch.from_numpy(random.poisson((exact * gain).numpy())).to(exact)
        data, variance = counts / gain + gaussian, variance + exact / gain
    if np.max(config.impulse):
        fraction = per_sample(draw_uniform(config.impulse, len(exact), random), exact)
        pepper, salt = _extremes(exact, images)
        dice = torch.from_numpy(random.random(exact.shape, np.float32))
        data = torch.where(dice < fraction / 2, pepper, torch.where(dice < fraction, salt, data))
        jumps = ((pepper - exact).square() + (salt - exact).square()) / 2
        variance = (1 - fraction) * variance + fraction * jumps
    if config.has_other_noise:
        sigma = (sample_sum(variance * measured) / entries).sqrt()

    # A relative radius of 1 is the noise's norm, and a relative weight of 1 gives its likelihood.
    batch = {"observed": data, "sigma": sigma}
    if config.relative and config.radius is not None:
        batch["radius"] = config.radius * sigma * entries.sqrt()
    elif config.relative and config.weight is not None:
        if config.loss == "poisson" and photons is not None:
            batch["weight"] = config.weight * photons
        else:
            level = sigma.clamp_min(_ROUNDING * (float(data.abs().max()) or 1.0))
            batch["weight"] = config.weight / level ** (2 if config.loss == "l2" else 1)
    return batch


def draw_uniform(level: Level, count: int, random: np.random.Generator, unit: float = 1) -> Tensor:
    low, high = np.broadcast_to(level, 2)
    return torch.from_numpy(random.uniform(low, high, count) * unit).float()


def white_noise(like: Tensor, random: np.random.Generator) -> Tensor:
    """Return Gaussian noise with an RMS of 1. It is complex if ``like`` is."""
    if like.is_complex():
        return torch.complex(*(white_noise(like.real, random) for _ in range(2))) / 2**0.5
    return torch.from_numpy(random.standard_normal(like.shape, np.float32))


def _poisson_rates(exact: Tensor) -> Tensor:
    if exact.is_complex() or exact.min() < -_ROUNDING * exact.abs().max():
        raise ValueError(
            "degradation.photons and the loss poisson need photon counts, but the measured "
            f"signals are {'complex' if exact.is_complex() else 'negative in places'}"
        )
    return exact.relu()


def _extremes(exact: Tensor, images: bool) -> tuple[Tensor, Tensor]:
    """Return each sample's minimum and maximum. For images, the range includes 0 and 1."""
    if exact.is_complex():
        raise ValueError("degradation.impulse needs real data, and this is complex")
    low, high = (per_sample(end, exact) for end in exact.flatten(1).aminmax(dim=1))
    return (low.clamp_max(0), high.clamp_min(1)) if images else (low, high)
