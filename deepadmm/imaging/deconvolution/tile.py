"""Deconvolution of one tile, where cross-validation chooses between a smooth scene and points.

Both are fitted to two thirds of the voxels. The mixture (1 − t) · smooth + t · points that best
predicts the other third gives the share t of the points. The share is local, so that a filament
beside the points does not break into beads.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from deepadmm.imaging.deconvolution.filters import accurate_sum
from deepadmm.imaging.deconvolution.likelihood import Likelihood
from deepadmm.imaging.deconvolution.points import fit_points, window_sums, without_peaks
from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.imaging.deconvolution.smooth import fit_smooth

_FOLDS = 3
_SAMPLE_SIDE = 48
_MIN_GAIN = 2.0  # in the log-likelihood of the held-out counts
_PRIOR = 10.0  # the weight of the tile's share in each local one


def deconvolve_counts(
    counts: Tensor,
    psf: Psf,
    read_variance: float,
    strength: float,
    faces: Sequence[tuple[bool, bool]],
    after_round: Callable[[], object],
) -> Tensor:
    """Return the scene for ``counts`` (depth, H, W), where NaN marks a missing count.

    ``faces`` says for each axis whether the tile's first and last faces are those of the volume.
    """
    likelihood = Likelihood(counts, psf, read_variance)
    scene = fit_smooth(likelihood, strength, after_round)
    # Most specimens are not points, and a small sample shows that at little cost.
    sample = counts[_around_highest_peak(scene, counts.shape, psf)]
    share = _share_of_points(sample, psf, read_variance, strength) if strength else None
    if share is not None and sample.shape != counts.shape:
        share = _share_of_points(counts, psf, read_variance, strength)
    if share is not None:
        scene.lerp_(fit_points(likelihood, scene, strength), share)
    return likelihood.with_measured_sum(scene, faces)


def _around_highest_peak(scene: Tensor, shape: Sequence[int], psf: Psf) -> tuple[slice, ...]:
    peaks = (scene - without_peaks(scene))[tuple(map(slice, shape))]
    box = []
    for centre, size, extent in zip(
        np.unravel_index(int(peaks.argmax()), shape), shape, psf.values.shape, strict=True
    ):
        side = min(max(_SAMPLE_SIDE, extent), size)
        start = min(max(int(centre) - side // 2, 0), size - side)
        box.append(slice(start, start + side))
    return tuple(box)


def _share_of_points(
    counts: Tensor, psf: Psf, read_variance: float, strength: float
) -> Tensor | None:
    """Return t at each voxel of the scene, or None if the counts as a whole prefer no points."""
    z, y, x = (torch.arange(size, device=counts.device) for size in counts.shape)
    is_held_out = (z[:, None, None] + y[:, None] + x) % _FOLDS == 0
    training = counts.masked_fill(is_held_out, torch.nan)
    is_held_out &= counts.isfinite()
    if not (is_held_out.any() and training.isfinite().any()):
        return None
    likelihood = Likelihood(training, psf, read_variance)
    strength *= (1 - 1 / _FOLDS) ** 0.5  # as the noise of the gradient
    scene = fit_smooth(likelihood, strength)
    smooth, points = map(likelihood.rates, (scene, fit_points(likelihood, scene, strength)))

    # t is the slope of a weighted regression of the smooth fit's errors on the change.
    change, errors = points - smooth, counts + likelihood.background - smooth
    weighted = 2 * change / (smooth + points)
    terms = [(weighted * each).where(is_held_out, 0) for each in (errors, change)]
    covariance, variance = map(accurate_sum, terms)
    # These are the gain at t = 1, and the gain to expect if the points are real.
    if not min(covariance - variance / 2, variance / 2) > _MIN_GAIN:
        return None
    prior = covariance / variance - variance**-0.5  # one standard error below the estimate
    grids = scene.new_zeros(2, *scene.shape)
    grids[:, : len(z), : len(y), : len(x)] = torch.stack(terms)
    covariances, variances = map(window_sums, grids)
    share = (covariances + _PRIOR * prior) / (variances + _PRIOR)
    # The blur hides most of the error of a false point, so a small t should count for less.
    return share.clamp_(0, 1).square_()
