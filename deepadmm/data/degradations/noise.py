"""Gaussian, Poisson, impulse and camera noise, and data terms that scale with the noise."""

import io

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from deepadmm.data.degradations.base import BuiltIn, DegradationConfig, Level
from deepadmm.data.sources.base import Batch
from deepadmm.imaging import CameraDenoiser, Denoiser
from deepadmm.imaging.colour import from_opponent
from deepadmm.imaging.noise.levels import MIDDLE_BAND
from deepadmm.measurements.jpeg import BLOCK
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.tensors import per_sample, sample_sum, squared_norm

# Relative to the data's peak, this is the rounding error of a blur and the lowest noise level.
_ROUNDING = 1e-5
# The probabilities that a camera's sample has no noise, is grey, has white noise, or is a JPEG.
_CLEAN, _GREY, _WHITE, _COMPRESSED = 0.15, 0.1, 0.1, 0.6
# The probabilities of enlarging a noisy and a clean sample. A sensor is finer than its lens.
_ENLARGED = 0.85, 0.1
# The range of the true level divided by the reported one, which imitates an estimate's error.
_LEVEL_ERROR = 0.7, 2.0


class Noise(BuiltIn):
    """Noise on the signal itself, with no measurement."""

    keys = BuiltIn.keys | {"impulse", "photons", "camera"}

    def degrade(self, clean: Tensor, random: np.random.Generator) -> Batch:
        return add_noise(clean, self.config, random, self.images)

    def image_model(self, network: UnrolledNetwork) -> nn.Module | None:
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
    Under ``config.relative`` it holds each sample's ``weight`` or ``radius`` too. For Poisson
    noise, it holds the ``gain``, ``offset`` and ``read_noise`` that describe it.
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
    batch = {"observed": data, "sigma": sigma}
    if photons is not None:
        batch |= {"gain": 1 / photons, "offset": torch.zeros_like(sigma), "read_noise": sigma}
    if config.has_other_noise:
        batch["sigma"] = (sample_sum(variance * measured) / entries).sqrt()
    return batch | relative_term(batch, config, entries, photons)


def relative_term(
    batch: Batch, config: DegradationConfig, entries: Tensor, photons: Tensor | None = None
) -> Batch:
    """Return each sample's ``weight`` or ``radius``, if the config scales it by the noise."""
    # A relative radius of 1 is the noise's norm, and a relative weight of 1 gives its likelihood.
    if config.relative and config.radius is not None:
        return {"radius": config.radius * batch["sigma"] * entries.sqrt()}
    if not config.relative or config.weight is None:
        return {}
    if config.loss == "poisson" and photons is not None:
        return {"weight": config.weight * photons}
    level = batch["sigma"].clamp_min(_ROUNDING * (float(batch["observed"].abs().max()) or 1.0))
    return {"weight": config.weight / level ** (2 if config.loss == "l2" else 1)}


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


class CameraNoise(Noise):
    """Camera noise on RGB images. Some samples stay clean, so that the model learns texture.

    The noise is Gaussian, and then filtered to imitate demosaicing and the camera's own smoothing.
    Colour noise is coarser than luminance noise, and both vary with brightness and position. The
    result is clipped, rounded and often compressed.

    ``sigma`` is the level of the white noise that has the same energy in ``MIDDLE_BAND``.
    """

    def setup(self, signal_shape: tuple[int, ...], images: bool) -> None:
        super().setup(signal_shape, images)
        config = self.config
        if config.has_other_noise or config.snr is not None or not np.min(config.sigma):
            raise ValueError("degradation.camera needs a positive sigma, and no other noise")
        if not (images and signal_shape[:1] == (3,)):
            raise ValueError("degradation.camera needs images, with data.channels 3")

    def degrade(self, clean: Tensor, random: np.random.Generator) -> Batch:
        low, high = np.broadcast_to(self.config.sigma, 2)
        levels = [_log_uniform(low, high, random) / 255 for _ in clean]
        pairs = [
            _photograph(image, level, random) for image, level in zip(clean, levels, strict=True)
        ]
        targets, noisy = (torch.stack(images) for images in zip(*pairs, strict=True))
        return {"clean": targets, "observed": noisy, "sigma": torch.tensor(levels)}

    def image_model(self, network: UnrolledNetwork) -> nn.Module:
        return CameraDenoiser(network)


def _photograph(clean: Tensor, level: float, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    is_clean, is_grey, is_white, is_compressed = (
        random.random(4) < (_CLEAN, _GREY, _WHITE, _COMPRESSED)
    ).tolist()
    if random.random() < _ENLARGED[is_clean]:
        scale = _log_uniform(1.5, 4, random)
        larger = F.interpolate(clean[None], scale_factor=scale, mode="bicubic")
        clean = larger[0, :, : clean.shape[1], : clean.shape[2]].clamp(0, 1)
    if is_grey:
        clean = clean.mean(0).expand_as(clean)
    if is_clean:
        return clean, clean
    noise = _filtered_noise(clean.shape[1:], is_white, random) * _envelope(clean, random)
    noise = noise.mean(0).expand_as(noise) if is_grey else noise
    noisy = clean + level * _log_uniform(*_LEVEL_ERROR, random) * noise
    samples = (255 * noisy).round().clamp(0, 255).byte().movedim(0, -1).numpy()
    samples = _compress(samples, random) if is_compressed else samples
    return clean, torch.from_numpy(samples / np.float32(255)).movedim(-1, 0)


def _filtered_noise(size: torch.Size, is_white: bool, random: np.random.Generator) -> Tensor:
    """Return RGB noise whose opponent planes have the spectra ``gain / √(1 + (f/corner)^2p)``."""
    white = torch.from_numpy(random.standard_normal((3, *size), np.float32))
    if is_white:
        return white
    frequency = torch.hypot(torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1]))
    corner, order = _log_uniform(0.13, 0.45, random), random.uniform(1.5, 3.5)
    is_as_fine = random.random() < 0.15  # imitates a camera that does not smooth colours
    colour_corner = corner if is_as_fine else _log_uniform(0.045, min(corner, 0.2), random)
    colour_gain = _log_uniform(*((0.8, 1.2) if is_as_fine else (0.3, 1.6)), random)

    def spectrum(corner: float, at: Tensor) -> Tensor:
        return (1 + (at / corner) ** (2 * order)).rsqrt()

    gains = [colour_gain * _log_uniform(0.7, 1.4, random) for _ in range(2)]
    colours = [gain * spectrum(colour_corner, frequency) for gain in gains]
    band = torch.linspace(*MIDDLE_BAND, 16)
    unit = ((spectrum(corner, band).square() * band).sum() / band.sum()).sqrt()
    filters = torch.stack([spectrum(corner, frequency), *colours]) / unit
    return from_opponent(torch.fft.irfft2(torch.fft.rfft2(white) * filters, size)[None])[0]


def _envelope(clean: Tensor, random: np.random.Generator) -> Tensor:
    """Return a patchy gain with an RMS of 1, which is a random function of the brightness."""
    slope, bend = random.uniform(-1.6, 0.8), random.uniform(-2.5, 0.3)
    centred = torch.lerp(clean, clean.mean(0), random.random()) - 0.4
    patches = torch.from_numpy(random.standard_normal((1, 1, *clean.shape[1:]), np.float32))
    patches = 3 * F.avg_pool2d(patches, 3, 1, 1)[0] * random.uniform(0, 0.35)
    envelope = (slope * centred + bend * centred.square() + patches).exp()
    return envelope / envelope.square().mean().sqrt()


def _compress(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Compress as a JPEG whose block grid has a random offset, as in a cropped photograph."""
    top, left = random.integers(BLOCK, size=2)
    padded, file = np.pad(samples, ((top, 0), (left, 0), (0, 0)), "symmetric"), io.BytesIO()
    quality = round(101 - _log_uniform(2, 45, random))
    Image.fromarray(padded).save(file, "JPEG", quality=quality, subsampling=int(random.integers(3)))
    with Image.open(file) as image:
        return np.asarray(image)[top:, left:]


def _log_uniform(low: float, high: float, random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
