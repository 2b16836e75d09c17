"""Photon noise, and the estimate of its parameters from noisy images."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.measurements.jpeg import dct_matrix
from deepadmm.utils.checks import shareable

_BLOCK, _MAX_BLOCKS = 8, 60_000
# These bound the sum of a DCT coefficient's two indices. The first band measures the texture, and
# the second one the noise.
_TEXTURE_BAND, _NOISE_BAND = (3, 6), (8, 14)
_MAX_BINS, _MIN_BLOCKS = 32, 8
# A block is flat if its texture band has at most this many times the energy of the noise.
_FLAT, _MIN_FLAT_SHARE = 2.0, 0.2
_REWEIGHTINGS = 12
_MAX_SAMPLES, _PADDING_GAP = 2**18, 3.0


class UnknownNoiseError(ValueError):
    """An image has too few usable blocks for an estimate of its noise."""


class PhotonNoise(NamedTuple):
    """The noise model ``value = gain · Poisson(photons) + offset + Normal(0, read_noise²)``.

    All three numbers are in the units of the image. A ``gain`` of 0 leaves Gaussian noise.
    """

    gain: float
    offset: float = 0.0
    read_noise: float = 0.0

    def variance(self, mean: Tensor) -> Tensor:
        """Return ``gain · (mean − offset) + read_noise²``, or 0 where that is negative."""
        return (self.gain * (mean - self.offset) + self.read_noise**2).relu()

    def rms(self, images: Tensor) -> float:
        """Return the RMS of the noise in these images."""
        return float(self.variance(images.detach()).mean().sqrt())

    def normalised(self, black: float, span: float) -> "PhotonNoise":
        """Return the noise of ``(value − black) / span``."""
        return PhotonNoise(self.gain / span, (self.offset - black) / span, self.read_noise / span)

    def denormalised(self, black: float, span: float) -> "PhotonNoise":
        """Return the noise of ``black + span · value``."""
        return PhotonNoise(self.gain * span, black + self.offset * span, self.read_noise * span)


class VarianceCurve(NamedTuple):
    """The noise ``variance`` at each ``mean``, from a number of ``blocks``. All are (bins,)."""

    mean: Tensor
    variance: Tensor
    blocks: Tensor


def checked_noise(noise: PhotonNoise) -> PhotonNoise:
    if not isinstance(noise, PhotonNoise):
        raise ValueError(f"noise must be a PhotonNoise or None, got {noise!r}")
    if not (all(map(math.isfinite, noise)) and min(noise.gain, noise.read_noise) >= 0):
        raise ValueError(f"the gain and read noise must be finite and not negative, got {noise}")
    return PhotonNoise(*map(float, noise))


def estimate_photon_noise(
    images: Tensor, gain: float | None = None, offset: float | None = None
) -> PhotonNoise:
    """Estimate the noise that all the planes of (..., H, W) share. Given values are kept.

    Blocks with NaN, with padding, or with the highest value, which may be saturated, are left out.
    The variance is a linear function of the mean, and its slope is the gain. That line cannot tell
    read noise from a lower offset. So unless the offset is given, the read noise is taken as the
    least for which the offset is not negative.
    """
    if gain is not None and not 0 < gain < math.inf:
        raise ValueError(f"gain must be positive, got {gain}")
    if offset is not None and not math.isfinite(offset):
        raise ValueError(f"offset must be finite, got {offset}")
    images = torch.as_tensor(shareable(images))
    if images.ndim < 2 or images.is_complex():
        raise ValueError(
            f"images must be real (..., H, W), got {images.dtype} {tuple(images.shape)}"
        )
    curve = variance_curve(images)
    if curve is not None:
        if offset is not None and offset > (curve.mean + 4 * curve.variance.sqrt()).max():
            raise ValueError("no value is above the offset, which must be the value in the dark")
        return fit_photon_noise(curve, gain, offset)
    if gain is None:
        raise UnknownNoiseError(
            "the image is too small or too uniform to estimate its noise: give the gain and offset"
        )
    return PhotonNoise(gain, offset or 0.0)


def variance_curve(images: Tensor) -> VarianceCurve | None:
    """Measure the noise of (..., H, W) against its brightness. None means too few usable blocks.

    The high frequencies of a flat 8×8 block hold only noise. Their expected energy is the mean
    variance of its pixels, which is the same linear function of the block's mean.
    """
    blocks = _blocks(images.detach())
    if len(blocks) < _MIN_BLOCKS:
        return None
    means, waves = blocks.mean((1, 2)), dct_matrix(blocks, _BLOCK)
    energy = (waves @ (blocks - means[:, None, None]) @ waves.T).square()
    order = torch.arange(_BLOCK)[:, None] + torch.arange(_BLOCK)
    texture, noise = (
        energy[:, (low <= order) & (order <= high)].mean(1)
        for low, high in (_TEXTURE_BAND, _NOISE_BAND)
    )
    rows = []
    for members in _bins(means):
        flattest = members[texture[members].argsort()]
        least = max(round(_MIN_FLAT_SHARE * len(members)), _MIN_BLOCKS // 2)
        flat = flattest
        for _ in range(3):
            count = int((texture[members] <= _FLAT * noise[flat].mean()).sum())
            flat = flattest[: max(count, least)]
        rows.append([means[flat].mean(), noise[flat].mean(), len(flat)])
    curve = VarianceCurve(*torch.tensor(rows, dtype=torch.float64).T)
    return curve if curve.variance.any() else None


def fit_photon_noise(
    curve: VarianceCurve, gain: float | None = None, offset: float | None = None
) -> PhotonNoise:
    """Fit a line to the curve, by least squares of the relative error with Cauchy's weights."""
    mean, variance, count = curve
    darkest = float(mean.min())
    origin, floor = darkest if offset is None else offset, 1e-3 * float(variance.mean())
    light, fitted = mean - origin, variance
    for _ in range(_REWEIGHTINGS):
        # A bin's relative error is that of sampling, plus a few percent from the model.
        spread = fitted.clamp_min(floor).square() * (0.15 / count + 0.03**2)
        weights = 1 / (spread + (variance - fitted).square() / 4)
        slope, intercept = _line(light, variance, weights, gain)
        fitted = slope * light + intercept
    if offset is None:
        zero = darkest - intercept / slope if slope else -math.inf
        offset = min(darkest, 0.0)
        if zero >= offset:
            return PhotonNoise(slope, zero)
    return PhotonNoise(slope, offset, math.sqrt(max(intercept + slope * (offset - origin), 0)))


def _line(x: Tensor, y: Tensor, weights: Tensor, slope: float | None) -> tuple[float, float]:
    """Return the weighted least-squares slope and intercept, neither of which is negative."""

    def average(values: Tensor) -> float:
        return float((weights * values).sum() / weights.sum())

    if slope is None:
        spread = average((x - average(x)).square())
        slope = max(average((x - average(x)) * y) / spread, 0.0) if spread else 0.0
        if average(y - slope * x) < 0:
            slope = max(average(x * y) / average(x * x), 0.0)
    return slope, max(average(y - slope * x), 0.0)


def _bins(means: Tensor) -> list[Tensor]:
    """Group blocks by brightness. The few bright blocks of a dark image get bins of their own."""
    ordered, indices = means.sort()
    span = (ordered[-1] - ordered[0]).clamp_min(torch.finfo(means.dtype).tiny)
    place = (((ordered - ordered[0]) / span).sqrt() + torch.linspace(0, 1, len(means))) / 2
    ends = torch.searchsorted(place, torch.linspace(0, 1, _MAX_BINS + 1)[1:-1].to(place))
    cuts = [0]
    for end in ends.tolist():
        if min(end - cuts[-1], len(means) - end) >= _MIN_BLOCKS:
            cuts.append(end)
    return list(indices.tensor_split(cuts[1:]))


def padding_value(images: Tensor) -> float | None:
    """Return the lowest value of (planes, H, W) if it lies far below all others, or else None.

    That is how a border of zeros, or a blank slice, looks on a camera with an offset.
    """
    planes = (plane.double() for plane in images)
    step, lowest, samples = images.numel() // _MAX_SAMPLES + 1, math.inf, []
    for plane in planes:
        values = plane[plane.isfinite()]
        lowest = min(lowest, float(values.min())) if len(values) else lowest
        samples.append(values[::step].cpu().clone())
    others = torch.cat(samples)
    others = others[others > lowest].sort().values
    if not len(others) or others[0] == others[-1]:
        return None
    # Few photons give values that are a whole gain apart, and many give a broad tail.
    usual = max(others[others > others[0]][0], others[len(others) // 20]) - others[0]
    return lowest if others[0] - lowest > _PADDING_GAP * usual else None


def _blocks(images: Tensor) -> Tensor:
    """Return (blocks, 8, 8) in float64 on the CPU, if they vary and have only usable pixels."""
    if min(images.shape[-2:]) < _BLOCK:
        return torch.empty(0, _BLOCK, _BLOCK)
    planes = images.reshape(-1, *images.shape[-2:])
    step = max(math.ceil(math.sqrt(planes.numel() / _MAX_BLOCKS)), _BLOCK // 2)
    grid = planes.unfold(1, _BLOCK, step).unfold(2, _BLOCK, step)
    blocks = grid.flatten(0, 2).cpu().double()
    blocks = blocks[blocks.isfinite().all(2).all(1)]
    if len(blocks) and (padding := padding_value(blocks.reshape(1, len(blocks), -1))) is not None:
        blocks = blocks[blocks.amin((1, 2)) > padding]
    if not len(blocks):
        return blocks
    highest = blocks.amax((1, 2))
    # With a few photons, the highest count is common without being a limit of the detector.
    is_saturated = highest == highest.max()
    is_saturated &= is_saturated.float().mean() < 0.5
    return blocks[(highest > blocks.amin((1, 2))) & ~is_saturated]
