"""Noise on measured data, and a data term that follows it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.degradations.config import DegradationConfig, Level
from deepadmm.utils.tensors import per_sample, sample_sum, squared_norm

# Of the data's size: what a blur's rounding can leave below zero, and the faintest noise.
_ROUNDING = 1e-5


class Noisy(NamedTuple):
    """Each but ``data`` is (batch,). ``level`` is the expected RMS of all the noise together."""

    data: Tensor
    level: Tensor
    photons: Tensor | None


def drawn(level: Level, count: int, random: np.random.Generator, unit: float = 1.0) -> Tensor:
    low, high = np.broadcast_to(level, 2)
    return torch.from_numpy(random.uniform(low, high, count) * unit).float()


def with_noise(
    exact: Tensor,
    seen: Tensor,
    config: DegradationConfig,
    random: np.random.Generator,
    *,
    images: bool,
) -> Noisy:
    """Counting, then Gaussian noise, then impulses. ``seen`` is 1 at the measured entries."""
    if config.snr is None:
        sigma = drawn(config.sigma, len(exact), random, 1 / 255 if images else 1.0)
    else:
        sigma = (squared_norm(exact) / exact[0].numel()).sqrt() * 10 ** (-config.snr / 20)
    gaussian = per_sample(sigma, exact) * unit_noise(exact, random)
    if config.loss == "poisson" or config.photons is not None:
        exact = _rates(exact)
    if not config.has_other_noise:
        return Noisy(exact + gaussian, sigma, None)

    data, variance, photons = exact + gaussian, per_sample(sigma, exact).square(), None
    if config.photons is not None:
        # Even in the logarithm, or a wide range would hardly ever be dark.
        photons = drawn(tuple(np.log(np.broadcast_to(config.photons, 2))), len(exact), random).exp()
        gain = per_sample(photons, exact)
        counts = torch.from_numpy(random.poisson((exact * gain).numpy())).to(exact)
        data, variance = counts / gain + gaussian, variance + exact / gain
    if np.max(config.impulse):
        share = per_sample(drawn(config.impulse, len(exact), random), exact)
        pepper, salt = _extremes(exact, images)
        dice = torch.from_numpy(random.random(exact.shape, np.float32))
        data = torch.where(dice < share / 2, pepper, torch.where(dice < share, salt, data))
        jumps = ((pepper - exact).square() + (salt - exact).square()) / 2
        variance = (1 - share) * variance + share * jumps
    return Noisy(data, (sample_sum(variance * seen) / _entries(seen)).sqrt(), photons)


def relative_term(noisy: Noisy, seen: Tensor, config: DegradationConfig) -> dict[str, Tensor]:
    """Each sample's ``weight`` or ``radius``. At 1, they are the noise's own likelihood or norm."""
    if config.radius is not None:
        return {"radius": config.radius * noisy.level * _entries(seen).sqrt()}
    assert config.weight is not None
    if config.loss == "poisson" and noisy.photons is not None:
        return {"weight": config.weight * noisy.photons}
    size = float(noisy.data.abs().max()) or 1.0
    level = noisy.level.clamp_min(_ROUNDING * size)
    return {"weight": config.weight / level ** (2 if config.loss == "l2" else 1)}


def _entries(seen: Tensor) -> Tensor:
    return sample_sum(seen).clamp_min(1)


def _rates(exact: Tensor) -> Tensor:
    if exact.is_complex() or exact.min() < -_ROUNDING * exact.abs().max():
        raise ValueError(
            "degradation.photons and the loss poisson count photons, and these signals are "
            f"{'complex' if exact.is_complex() else 'negative in places'} once measured"
        )
    return exact.relu()


def _extremes(exact: Tensor, images: bool) -> tuple[Tensor, Tensor]:
    """Each sample's least and greatest value. An image's reach black and white."""
    if exact.is_complex():
        raise ValueError("degradation.impulse needs real data, and this is complex")
    low, high = (per_sample(end, exact) for end in exact.flatten(1).aminmax(dim=1))
    return (low.clamp_max(0), high.clamp_min(1)) if images else (low, high)


def unit_noise(like: Tensor, random: np.random.Generator) -> Tensor:
    """White, with an RMS of 1, and complex if ``like`` is."""
    if like.is_complex():
        return torch.complex(unit_noise(like.real, random), unit_noise(like.real, random)) / 2**0.5
    return torch.from_numpy(random.standard_normal(like.shape, np.float32))
