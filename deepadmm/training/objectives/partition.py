"""The random partition of a mask into the entries that a model gets and those that score it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

# The width, in cycles per pixel, of the Gaussian window in which a mask's density is measured.
_DENSITY_WIDTH = 0.03
_MIN_DENSITY = 0.02
# The fully sampled centre is never held out, up to this frequency. Nor is frequency zero.
_MAX_CENTRE = 0.06
# This keeps the odds of holding out an entry above zero where the density is 1, and below 1.
_DENSE_ODDS, _MAX_PROBABILITY = 0.05, 0.9
# A mask counts as symmetric if this share of its outer entries have their mirror image measured.
_SYMMETRIC = 0.95


class Partition(NamedTuple):
    """``weights`` is positive at the entries that are held out of the mask, and zero elsewhere."""

    kept: np.ndarray
    weights: np.ndarray


def split_pixels(mask: np.ndarray, fraction: float, random: np.random.Generator) -> Partition:
    """Hold out each known entry with the same probability."""
    density = max(float(mask.mean()), _MIN_DENSITY)
    return _partition(mask, random.random(mask.shape) < fraction, density, fraction)


def split_kspace(mask: np.ndarray, fraction: float, random: np.random.Generator) -> Partition:
    """Split a mask with frequency zero first, so that the kept part is a mask of the same kind.

    Whole lines are held out of a mask of lines, and mirrored pairs out of a symmetric one. Entries
    are held out more often where the mask is sparser, and never at its fully sampled centre.
    """
    pattern = _without_readout(mask)
    radius = _frequencies(pattern.shape)
    first_gap = radius[~pattern].min(initial=math.inf)
    outer = pattern & (radius >= min(first_gap, _MAX_CENTRE)) & (radius > 0)
    if not outer.any():
        return Partition(mask, np.zeros(mask.shape, np.float32))
    # The odds fall gradually towards the centre, which trains better than a step at its edge.
    odds = 1 + _DENSE_ODDS - _local_mean(pattern).clip(_MIN_DENSITY, 1)
    probability = (fraction * odds / odds[outer].mean()).clip(max=max(_MAX_PROBABILITY, fraction))
    dice = random.random(pattern.shape)
    if _mirrored(pattern)[outer].mean() >= _SYMMETRIC:
        # Otherwise a real image's held-out entries could be copied from their mirror images.
        order = np.arange(pattern.size).reshape(pattern.shape)
        dice = np.where(order <= _mirrored(order), dice, _mirrored(dice))
    density = _density(pattern, radius < first_gap)
    return _partition(mask, outer & (dice < probability), density, probability)


def _density(pattern: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Estimate the probability that each entry is measured.

    The fully sampled centre is left out of the local mean. It would raise the estimate just outside
    it, and so lower the weights where most of the error is.
    """
    measured, total = _local_mean(pattern & ~centre), _local_mean(~centre)
    density: np.ndarray = np.divide(measured, total, out=np.ones(pattern.shape), where=~centre)
    return density.clip(_MIN_DENSITY, 1)


def _local_mean(mask: np.ndarray) -> np.ndarray:
    widths = [_DENSITY_WIDTH * n for n in mask.shape]
    return np.asarray(gaussian_filter(mask.astype(float), widths, mode="wrap"))


def _partition(
    mask: np.ndarray, chosen: np.ndarray, p: np.ndarray | float, q: np.ndarray | float
) -> Partition:
    """An entry is measured with probability p, and then held out with probability q.

    Its weight is the inverse of the probability that it is held out, given that it is not kept.
    """
    held_out = mask & chosen
    if (held_out == mask).all():  # The model must get something.
        held_out = np.zeros_like(mask)
    weights = held_out * (1 - p * (1 - q)) / (p * q)
    return Partition(mask & ~held_out, weights.astype(np.float32))


def _without_readout(mask: np.ndarray) -> np.ndarray:
    """Reduce each axis along which whole lines are measured to length 1. Lines may be cut short."""
    for axis in range(mask.ndim):
        lines = np.asarray(mask.any(axis, keepdims=True))
        extent = mask.any(tuple(set(range(mask.ndim)) - {axis}), keepdims=True)
        is_one_run = (extent != np.roll(extent, 1, axis)).sum() <= 2 and extent.mean() > 0.5
        is_last = lines.size == 1 or (lines.all() and not extent.all())
        if is_one_run and not is_last and (mask == lines & extent).all():
            mask = lines
    return mask


def _frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Return each entry's distance from frequency zero, in cycles per pixel."""
    axes = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    return np.sqrt(sum(axis**2 for axis in axes))


def _mirrored(values: np.ndarray) -> np.ndarray:
    """Return the values at the negative frequencies."""
    return np.roll(np.flip(values), 1, tuple(range(values.ndim)))
