"""Which noise an image has, if any: white, a camera's, or nothing that can be told from texture."""

import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from deepadmm.imaging.colour import to_opponent
from deepadmm.imaging.noise.spectrum import Floor, camera_level, noise_floor
from deepadmm.imaging.noise.white import estimate_sigma

# Of a flat spectrum's energy at its highest frequencies. A lens leaves texture about half.
_FLAT = 0.8
# Texture can only raise the floor, and borders or clipping only lower the eigenvalues.
_AGREEMENT = 0.92, 1.08
# Texture seldom brings the two this close.
_ALIKE = 0.85
# Noise follows brightness if its variance is this well on a line, and changes by this factor.
_CORRELATION, _SPREAD = 0.9, 2.0
_PROBE_SIDE, _PROBES_ON_AN_AXIS = 128, 3
# What the camera model takes from the median probe, over its level. Most texture gives up less than
# the first, and hardly any more than the second.
_LIKELY, _CERTAIN = 0.2, 0.28
# A grey image has no colour noise to give up.
_LIKELY_IF_GREY = 0.15
# Of that RMS, the share in colour. Sand and foliage can pass for a camera's noise but for this.
_COLOURFUL = 0.3


class Noise(NamedTuple):
    """``sigma`` is the level that the kind's model takes, and ``size`` the noise's own RMS.

    With a ``slope``, the variance of white noise is ``sigma² + slope · (value − brightness)``.
    ``is_doubtful`` if it might be texture after all.
    """

    kind: Literal["white", "camera", "none"]
    sigma: float
    size: float
    slope: float = 0.0
    brightness: float = 0.0
    is_doubtful: bool = False


def detect_noise(
    image: Tensor,
    camera: Callable[[Tensor, float], Tensor],
    *,
    faintest: float,
    wary: bool = False,
    compressed: bool = False,
) -> Noise:
    """Of (1, 1 or 3, H, W). White noise whose RMS is below ``faintest`` counts as none.

    White noise shows in the spectrum of the flattest blocks. Anything else there may be texture,
    which ``camera`` has learned to leave, so it is judged by how much that takes from a few tiles.
    ``wary`` asks for more evidence. What is taken must have colours of its own to be beyond doubt,
    unless the image was ``compressed``, which strips those from noise too.
    """
    floor = noise_floor(image[0])
    if floor is None or _is_white(floor):
        noise = _white(image, floor)
    else:
        level = float(camera_level(floor))
        size, colour = _removed(image, camera, level) if level > faintest else (0.0, 0.0)
        likely = _LIKELY if image.shape[1] == 3 else _LIKELY_IF_GREY
        is_noise = size > (_CERTAIN if wary else likely) * level
        is_certain = size >= _CERTAIN * level and (compressed or colour > _COLOURFUL)
        noise = Noise("camera" if is_noise else "none", level, size, is_doubtful=not is_certain)
        faintest /= 2  # coarse noise shows more, and only part of it is taken
    return noise if noise.size > faintest else noise._replace(kind="none")


def white_noise_bound(image: Tensor) -> tuple[float, bool]:
    """The largest σ that (1, channels, H, W) can hold, and whether that seems not to be texture."""
    sigma = float(estimate_sigma(image))
    floor = noise_floor(image[0]) if image.shape[1] in (1, 3) else None
    if floor is None:
        return sigma, False
    lowest = float(floor.highest.square().mean(1).median().sqrt())
    least, most = sorted((sigma, lowest))
    return min(sigma, _AGREEMENT[1] * lowest), _is_white(floor) or least > _ALIKE * most


def with_anscombe(denoise: Callable[[Tensor], Tensor], noise: Noise) -> Callable[[Tensor], Tensor]:
    """``denoise`` under Anscombe's transform, which gives every value the noise ``noise.sigma``."""
    if not noise.slope:
        return denoise
    variance, slope = noise.sigma**2, noise.slope
    # Below the knee the root would steepen without bound, so its tangent goes on.
    knee = max(abs(slope) / noise.sigma, 0.2)
    gain = 2 * variance / slope

    def run(values: Tensor) -> Tensor:
        ratio = 1 + (values - noise.brightness) * slope / variance
        root = ratio.clamp_min(knee**2).sqrt() + (ratio - knee**2).clamp_max(0) / (2 * knee)
        root = 1 + (denoise(gain * (root - 1) + noise.brightness) - noise.brightness) / gain
        curved = root.square() + (noise.sigma / gain) ** 2 * ((root - knee) / knee).clamp(0, 1)
        ratio = torch.where(root > knee, curved, knee * (2 * root - knee))
        return noise.brightness + (ratio - 1) * variance / slope

    return run


def _is_white(floor: Floor) -> bool:
    """By the bins with the least texture. A picture's colours are smooth, so they tell best."""
    middle, high, highest = (
        band[(floor.middle / floor.highest).mean(1).nan_to_num(torch.inf).argsort()[:2]].mean(0)
        for band in (floor.middle, floor.high, floor.highest)
    )
    if len(middle) == 1:
        return bool(highest > _FLAT * high)
    is_flat = (highest[1:] > _FLAT * high[1:]).all() and (high[1:] > 0.6 * middle[1:]).all()
    is_even = highest[0] < 1.4 * highest[1:].mean() or highest[0] < _FLAT * high[0]
    return bool(is_flat and is_even and highest[0] > 0.7 * highest[1:].mean())


def _white(image: Tensor, floor: Floor | None) -> Noise:
    if floor is None:  # too small to survey, or made of constant areas
        sigma = float(estimate_sigma(image))
        return Noise("white", sigma, sigma)
    variances = floor.highest.square()
    variances = (variances[:, 1:] if image.shape[1] == 3 else variances).mean(1)
    if len(variances) > 3 and variances.max() > _SPREAD * variances.min():
        pair = torch.stack([floor.brightness, variances])
        if torch.corrcoef(pair)[0, 1] > _CORRELATION:
            covariance, sigma = torch.cov(pair), float(variances.mean().sqrt())
            slope = float(covariance[0, 1] / covariance[0, 0])
            return Noise("white", sigma, sigma, slope, float(floor.brightness.mean()))
    least, most = (share * float(variances.median().sqrt()) for share in _AGREEMENT)
    sigma = min(max(float(estimate_sigma(image)), least), most)
    return Noise("white", sigma, sigma)


def _removed(
    image: Tensor, camera: Callable[[Tensor, float], Tensor], level: float
) -> tuple[float, float]:
    """The RMS of what ``camera`` takes, and its share in colour: medians of evenly spread tiles."""
    spans = []
    for size in image.shape[2:]:
        count = min(-(-size // _PROBE_SIDE), _PROBES_ON_AN_AXIS)
        starts = [max(size - _PROBE_SIDE, 0) * (2 * n + 1) // (2 * count) for n in range(count)]
        spans.append([slice(start, start + _PROBE_SIDE) for start in starts])
    tiles = torch.cat([image[..., rows, columns] for rows, columns in itertools.product(*spans)])
    tiles = tiles[tiles.amax((1, 2, 3)) > tiles.amin((1, 2, 3))]
    if not len(tiles):
        return 0.0, 0.0
    removed = camera(tiles, level) - tiles
    rms = float(removed.square().mean((1, 2, 3)).sqrt().median())
    return rms, float(_colour_share(removed).median()) if image.shape[1] == 3 else 0.0


def _colour_share(rgb: Tensor) -> Tensor:
    """Of each sample's RMS, the colour that its brightness does not predict, as a tint would."""
    planes = to_opponent(rgb).flatten(2).double()
    products = planes @ planes.mT
    energies = products.diagonal(dim1=1, dim2=2).clamp_min(1e-30)
    own = energies[:, 1:] - products[:, 0, 1:].square() / energies[:, :1]
    return (own.sum(1).relu() / energies.sum(1)).sqrt()
