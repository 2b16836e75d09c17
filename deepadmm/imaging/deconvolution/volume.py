"""Deconvolution of a volume of any size, in its own units."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.imaging.deconvolution.smooth import ROUNDS
from deepadmm.imaging.deconvolution.tile import deconvolve_counts
from deepadmm.imaging.noise.photon import (
    PhotonNoise,
    checked_noise,
    estimate_photon_noise,
    padding_value,
)
from deepadmm.utils.checks import non_negative_number, shareable, usable_device

# A tile's padded grid has at most one of these numbers of voxels, and each takes up to 300 bytes.
# The large size is for a wide PSF. A voxel of it costs more, because its memory is not reused.
_SMALL_TILE, _LARGE_TILE, _LARGE_TILE_COST = 3_000_000, 10_000_000, 1.8
_MIN_OVERLAP, _MAX_OVERLAP = 16, 40
_MAX_VOXELS_FOR_NOISE = 2**24
# These bound the brightest voxel's count, and the read noise's variance relative to it. The gain is
# raised to meet them, which changes the noise model little, and keeps float32 accurate.
_MAX_COUNT, _MAX_READ_VARIANCE = 1e6, 10.0
# The light may be rescaled by this share to meet the sum. A larger gap is a fault of the data.
_MAX_RESCALING = 0.05
Span = tuple[slice, Tensor]


def deconvolve(
    volume: Tensor,
    psf: Tensor,
    noise: PhotonNoise | None = None,
    *,
    strength: float = 1.0,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Tensor:
    """Undo the blur of a ``volume`` (depth, H, W) or an image (H, W) that has photon noise.

    The ``psf`` has as many axes, the same voxel size, and its centre in the middle. The result is
    not negative, and has the units and the sum of the volume. It has no gradient, and it is float32
    unless the volume is float64. NaN marks a missing voxel, and stays NaN. A constant border far
    below the offset is missing too, and keeps its value.

    If ``noise`` is None, it is estimated. ``strength`` multiplies the weight of the penalty. A
    large volume is processed in tiles, and only these move to ``device``.
    """
    volume, psf = (torch.as_tensor(shareable(each)).detach() for each in (volume, psf))
    if volume.ndim not in (2, 3) or psf.ndim != volume.ndim or volume.is_complex():
        raise ValueError(
            "the volume and the PSF must be real, and both (depth, H, W) or both (H, W), but they "
            f"are {volume.dtype} {tuple(volume.shape)} and {psf.dtype} {tuple(psf.shape)}"
        )
    dtype = torch.float64 if volume.dtype == torch.float64 else torch.float32
    result = torch.zeros(volume.shape, dtype=dtype, device=volume.device)
    volume, psf, out = (each.reshape(-1, *each.shape[-2:]) for each in (volume, psf, result))
    deconvolve_into(
        out,
        volume,
        Psf(psf),
        None if noise is None else checked_noise(noise),
        strength=non_negative_number("strength", strength),
        device=volume.device if device is None else usable_device("device", device),
        progress=progress,
    )
    return result


def require_fit(psf: Sequence[int], volume: Sequence[int]) -> None:
    """Raise if a PSF of one shape is larger than a volume of the other."""
    if any(own > size for own, size in zip(psf, volume, strict=True)):
        sizes = ("×".join(map(str, shape)) for shape in (psf, volume))
        raise ValueError(
            "the PSF, {}, is larger than the stack, {} (slices × rows × columns). Crop the PSF "
            "around its centre, and check the order of the axes".format(*sizes)
        )


def volume_noise(
    volume: Tensor, gain: float | None = None, offset: float | None = None
) -> PhotonNoise:
    """Estimate the noise from evenly spaced slices."""
    step = math.ceil(volume.numel() / _MAX_VOXELS_FOR_NOISE)
    return estimate_photon_noise(volume[min(step, len(volume)) // 2 :: step], gain, offset)


@torch.no_grad()
def deconvolve_into(
    out: Tensor,
    volume: Tensor,
    psf: Psf,
    noise: PhotonNoise | None,
    *,
    strength: float,
    device: torch.device,
    progress: bool,
) -> None:
    """Write the result into ``out``, which holds zeros. Both volumes may be memory-mapped."""
    require_fit(psf.shape, volume.shape)
    padding = padding_value(volume)
    low, high, total, known = _statistics(volume, padding)
    if known and high < 0:
        raise ValueError("every value is negative, so these are not intensities; add their offset")
    if not high > low:
        out.copy_(volume)
        return
    gain, offset, read_noise = volume_noise(volume) if noise is None else noise
    if high <= offset:
        raise ValueError(f"the offset, {offset:g}, is not below the brightest value, {high:g}")
    peak = high - offset
    gain = max(gain, peak / _MAX_COUNT, read_noise**2 / (_MAX_READ_VARIANCE * peak))
    floor = max(offset, 0.0)

    tiles = list(itertools.product(*_spans(volume.shape, psf)))
    hidden = None if progress else True  # None shows the bar only on a terminal
    with tqdm(total=ROUNDS * len(tiles), unit="round", leave=False, disable=hidden) as bar:
        for (z, in_z), (y, in_y), (x, in_x) in tiles:
            values = _usable(volume[z, y, x].to(out.dtype), padding)
            if values.isnan().all():
                continue
            counts, variance = ((values - offset) / gain).to(device), (read_noise / gain) ** 2
            faces = [(not s.start, s.stop == n) for s, n in zip((z, y, x), out.shape, strict=True)]
            scene = deconvolve_counts(counts, psf, variance, strength, faces, bar.update)
            light = (gain * scene + (offset - floor)).relu_().to(out)
            out[z, y, x] += light * (in_z[:, None, None] * in_y[:, None] * in_x).to(out)

    for plane, measured in zip(out, volume, strict=True):
        plane.masked_fill_(_usable(measured.to(out), padding).isnan(), math.nan)
    out.mul_(_rescaling(_statistics(out)[2], total, known * floor)).add_(floor)
    if padding is not None:
        for plane, measured in zip(out, volume, strict=True):
            plane.masked_fill_(measured.to(out) == padding, max(padding, 0))


def _rescaling(light: float, total: float, dark: float) -> float:
    """Return the factor on the result's ``light`` that gives it the input's sum, or else 1."""
    if light and abs((total - dark) / light - 1) <= _MAX_RESCALING:
        return (total - dark) / light
    if abs(light + dark - total) > 0.01 * abs(total):
        warnings.warn(
            f"the result's sum is {light + dark:.4g}, and the input's is {total:.4g}. The result "
            "cannot go below the offset or below 0, as much of the input does. Give the values "
            "before any background was subtracted, and check the offset",
            stacklevel=1,
        )
    return 1.0


def _usable(values: Tensor, padding: float | None) -> Tensor:
    """Replace the padding and the infinite values by NaN."""
    is_usable = values.isfinite() if padding is None else values.isfinite() & (values != padding)
    return values.where(is_usable, math.nan)


def _statistics(volume: Tensor, padding: float | None = None) -> tuple[float, float, float, int]:
    """Return the least, the greatest, the sum and the number of the usable values."""
    low, high, total, count = math.inf, -math.inf, 0.0, 0
    for plane in volume:
        plane = _usable(plane.double(), padding)
        if len(values := plane[~plane.isnan()]):
            low, high = min(low, float(values.min())), max(high, float(values.max()))
            total, count = total + float(values.sum()), count + len(values)
    return low, high, total, count


def _spans(shape: Sequence[int], psf: Psf) -> list[list[Span]]:
    """Return the spans of each axis, for the size of tile that is faster."""

    def work(spans: list[list[Span]]) -> int:
        sides = [len(axis[0][1]) for axis in spans]
        return math.prod(map(len, spans)) * math.prod(psf.padded_shape(sides))

    small, large = (_spans_within(shape, psf, size) for size in (_SMALL_TILE, _LARGE_TILE))
    return small if work(small) < _LARGE_TILE_COST * work(large) else large


def _spans_within(shape: Sequence[int], psf: Psf, voxels: int) -> list[list[Span]]:
    """Cut the longest side of the tile until its grid fits, or is twice the overlap."""
    overlaps = [min(max(3 * reach, _MIN_OVERLAP), _MAX_OVERLAP) for reach in psf.reach]
    counts, sides = [1] * len(shape), list(shape)
    while math.prod(psf.padded_shape(sides)) > voxels and max(sides) > 2 * max(overlaps):
        axis = sides.index(max(sides))
        counts[axis] += 1
        sides[axis] = math.ceil((shape[axis] - overlaps[axis]) / counts[axis]) + overlaps[axis]
    return [list(_faded(*each)) for each in zip(shape, counts, overlaps, strict=True)]


def _faded(size: int, count: int, overlap: int) -> Iterator[Span]:
    """Yield overlapping spans with their weights, which add up to 1 at each position."""
    rising = torch.sin(math.pi / 2 * (torch.arange(overlap) + 0.5) / overlap).square()
    starts = [index * (size - overlap) // count for index in range(count + 1)]
    for start, following in itertools.pairwise(starts):
        weights = torch.ones(following + overlap - start)
        if start:
            weights[:overlap] *= rising
        if following + overlap < size:
            weights[-overlap:] *= 1 - rising
        yield slice(start, following + overlap), weights
