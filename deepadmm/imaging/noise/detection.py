"""Detects whether an image has white noise, photon noise, camera noise, or only texture."""

import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from deepadmm.imaging.colour import to_opponent
from deepadmm.imaging.noise.levels import NoiseFloor, camera_level, estimate_sigma, noise_floor
from deepadmm.imaging.noise.photon import PhotonNoise, fit_photon_noise, variance_curve

# A spectrum is flat if its highest band has this fraction of the level of the band below. For
# texture seen through a lens, the fraction is about half.
_FLATNESS = 0.8
# estimate_sigma is clamped to these multiples of the spectral floor. Texture can only raise the
# floor, and borders or clipping can only lower estimate_sigma.
_AGREEMENT = 0.92, 1.08
# On texture, the ratio of those two estimates is seldom this close to 1.
_CLOSE_RATIO = 0.85
# Noise depends on brightness if its variance has this correlation with it, and this max/min ratio.
_CORRELATION, _SPREAD, _MIN_BINS = 0.9, 2.0, 4
_TILE_SIDE, _TILES_PER_AXIS = 128, 3
# These bound the RMS that the camera model removes from the median tile, over the noise level. Most
# texture loses less than the first, and hardly any loses more than the second.
_LIKELY, _CERTAIN = 0.2, 0.28
# The bound is lower for a grey image, which has no colour noise to remove.
_LIKELY_IF_GREY = 0.15
# This fraction of the removed RMS must be colour, or sand and foliage would pass for camera noise.
_MIN_COLOUR = 0.3


class Noise(NamedTuple):
    """The detected noise. ``sigma`` is the level to pass to its model, and ``size`` is its RMS.

    White noise that grows with brightness has its parameters in ``photon``. ``is_doubtful`` means
    that the noise might be texture.
    """

    kind: Literal["white", "camera", "none"]
    sigma: float
    size: float
    photon: PhotonNoise | None = None
    is_doubtful: bool = False

    @classmethod
    def of_photons(cls, photon: PhotonNoise, image: Tensor) -> "Noise":
        rms = photon.rms(image)
        return cls("white", rms, rms, photon)


def detect_noise(
    image: Tensor,
    camera: Callable[[Tensor, float], Tensor],
    *,
    faintest: float,
    wary: bool = False,
    compressed: bool = False,
) -> Noise:
    """Classify the noise of (1, 1 or 3, H, W). White noise below ``faintest`` counts as none.

    White noise gives the flattest blocks a flat spectrum. Any other spectrum may be texture, which
    the denoiser ``camera`` has learned to keep, so the test is how much it removes from a few
    tiles. ``wary`` requires more evidence. The result is certain only if the removed part has
    colour, or if the image was ``compressed``, which removes the colour of noise too.
    """
    floor = noise_floor(image[0])
    if floor is None or _is_white(floor):
        noise = _photon_noise(image) or _white_noise(image, floor)
    else:
        level = float(camera_level(floor))
        size, colour = _removed(image, camera, level) if level > faintest else (0.0, 0.0)
        likely = _LIKELY if image.shape[1] == 3 else _LIKELY_IF_GREY
        is_noise = size > (_CERTAIN if wary else likely) * level
        is_certain = size >= _CERTAIN * level and (compressed or colour > _MIN_COLOUR)
        noise = Noise("camera" if is_noise else "none", level, size, is_doubtful=not is_certain)
        faintest /= 2  # coarse noise is more visible, and is only partly removed
    return noise if noise.size > faintest else noise._replace(kind="none")


def white_noise_bound(image: Tensor) -> tuple[float, bool]:
    """Return the largest σ that (1, channels, H, W) can have, and False if it may be texture."""
    sigma = float(estimate_sigma(image))
    floor = noise_floor(image[0]) if image.shape[1] in (1, 3) else None
    if floor is None:
        return sigma, False
    lowest = float(floor.highest.square().mean(1).median().sqrt())
    least, most = sorted((sigma, lowest))
    return min(sigma, _AGREEMENT[1] * lowest), _is_white(floor) or least > _CLOSE_RATIO * most


def _is_white(floor: NoiseFloor) -> bool:
    """Test the two bins with the least texture. Colour planes are smooth, so they matter most."""
    middle, high, highest = (
        band[(floor.middle / floor.highest).mean(1).nan_to_num(torch.inf).argsort()[:2]].mean(0)
        for band in (floor.middle, floor.high, floor.highest)
    )
    if len(middle) == 1:
        return bool(highest > _FLATNESS * high)
    is_flat = (highest[1:] > _FLATNESS * high[1:]).all() and (high[1:] > 0.6 * middle[1:]).all()
    is_even = highest[0] < 1.4 * highest[1:].mean() or highest[0] < _FLATNESS * high[0]
    return bool(is_flat and is_even and highest[0] > 0.7 * highest[1:].mean())


def _photon_noise(image: Tensor) -> Noise | None:
    """Return photon noise if a rising line explains the variance at each brightness."""
    curve = variance_curve(image)
    if curve is None or len(curve.mean) < _MIN_BINS:
        return None
    photon = fit_photon_noise(curve)
    fitted = photon.variance(curve.mean)
    correlation = torch.corrcoef(torch.stack([curve.mean, curve.variance]))[0, 1]
    if not (fitted.max() > _SPREAD * fitted.min() and correlation > _CORRELATION):
        return None
    return Noise.of_photons(photon, image)


def _white_noise(image: Tensor, floor: NoiseFloor | None) -> Noise:
    if floor is None:  # the image is too small, or consists of constant areas
        sigma = float(estimate_sigma(image))
        return Noise("white", sigma, sigma)
    variances = floor.highest.square()
    variances = (variances[:, 1:] if image.shape[1] == 3 else variances).mean(1)
    least, most = (factor * float(variances.median().sqrt()) for factor in _AGREEMENT)
    sigma = min(max(float(estimate_sigma(image)), least), most)
    return Noise("white", sigma, sigma)


def _removed(
    image: Tensor, camera: Callable[[Tensor, float], Tensor], level: float
) -> tuple[float, float]:
    """Return the RMS that ``camera`` removes and its fraction in colour, as medians over tiles."""
    spans = []
    for size in image.shape[2:]:
        count = min(-(-size // _TILE_SIDE), _TILES_PER_AXIS)
        starts = [max(size - _TILE_SIDE, 0) * (2 * n + 1) // (2 * count) for n in range(count)]
        spans.append([slice(start, start + _TILE_SIDE) for start in starts])
    tiles = torch.cat([image[..., rows, columns] for rows, columns in itertools.product(*spans)])
    tiles = tiles[tiles.amax((1, 2, 3)) > tiles.amin((1, 2, 3))]
    if not len(tiles):
        return 0.0, 0.0
    removed = camera(tiles, level) - tiles
    rms = float(removed.square().mean((1, 2, 3)).sqrt().median())
    return rms, float(_colour_fraction(removed).median()) if image.shape[1] == 3 else 0.0


def _colour_fraction(rgb: Tensor) -> Tensor:
    """Return the fraction of each sample's RMS that is colour uncorrelated with brightness."""
    planes = to_opponent(rgb).flatten(2).double()
    products = planes @ planes.mT
    energies = products.diagonal(dim1=1, dim2=2).clamp_min(1e-30)
    own = energies[:, 1:] - products[:, 0, 1:].square() / energies[:, :1]
    return (own.sum(1).relu() / energies.sum(1)).sqrt()
