"""Deconvolution of one tile of photon counts c, by reweighted penalised likelihood:

    minimise over x ≥ 0:   Σ (b − c log b) + λ R(√(x + r)),    where b = h ∗ x + r.

The constant r is the variance of the read noise, which is then treated as more counts. The square
root has the same noise level at any brightness, so λ depends only on the PSF h. The scene x extends
beyond the measured voxels, so nothing is assumed about what lies outside.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from deepadmm.imaging.deconvolution.lbfgs import minimise
from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.imaging.deconvolution.roughness import Roughness

ROUNDS, _STEPS = 5, 25
# λ is this factor times this power of ‖h‖₂, which scales the noise in the likelihood's gradient.
_FACTOR, _POWER = 0.365, 0.75
_FIRST_ROUND = 0.6  # the share of λ in the first round, whose weights come from blurred data
_FEW_PHOTONS = 1e-3  # keeps logarithms and roots away from 0


def deconvolve_counts(
    counts: Tensor,
    psf: Psf,
    read_variance: float,
    strength: float,
    after_round: Callable[[], object],
) -> Tensor:
    """Return x for ``counts`` (depth, H, W), which do not include r. NaN marks a missing count."""
    likelihood = _Likelihood(counts, psf, read_variance + _FEW_PHOTONS)
    strength *= _FACTOR * float(psf.values.norm()) ** _POWER
    # The unknown is √x. That enforces x ≥ 0, and scales the steps as Richardson–Lucy does.
    root = likelihood.start().sqrt_()
    for index in range(ROUNDS):
        share = 1.0 if index else _FIRST_ROUND
        root = _round(root, likelihood, share * strength, directional=index > 0)
        after_round()
    return root[likelihood.field].square()


def _round(root: Tensor, likelihood: "_Likelihood", strength: float, directional: bool) -> Tensor:
    def stabilised(scene: Tensor) -> Tensor:
        return scene.add_(likelihood.background).sqrt_()

    roughness = Roughness(stabilised(root.square()), strength, directional=directional)

    def objective(root: Tensor) -> tuple[float, Tensor]:
        value, gradient = likelihood(scene := root.square())
        rough = roughness.gradient(u := stabilised(scene))
        # The gradient sums to 0, so removing a constant only reduces the rounding error.
        value += _total((u - likelihood.background**0.5).mul_(rough)) / 2
        return value, gradient.mul_(2).addcdiv_(rough, u).mul_(root)

    return minimise(objective, root, _STEPS)


class _Likelihood:
    """The Poisson deviance of the measured ``field``, which is a corner of the periodic grid."""

    def __init__(self, counts: Tensor, psf: Psf, background: float) -> None:
        self.background, self.field = background, tuple(map(slice, counts.shape))
        self._shape = psf.padded_shape(counts.shape)
        self._transfer = psf.transfer_function(self._shape, counts)
        self._adjoint = self._transfer.conj_physical()
        is_known = counts.isfinite()
        self._known = None if is_known.all() else is_known
        filled = counts.where(is_known, counts[is_known].median())
        self._counts = (filled + background).clamp_min_(_FEW_PHOTONS**2)

    def __call__(self, scene: Tensor) -> tuple[float, Tensor]:
        """Return the value and its gradient with respect to the scene."""
        rates = self._filter(scene, self._transfer)[self.field].relu().add_(self.background)
        excess = (rates - self._counts).div_(self._counts)
        # This form has no cancellation at large counts.
        terms = (excess - excess.clamp_min(-1 + 1e-7).log1p_()).mul_(self._counts)
        slopes = excess.mul_(self._counts).div_(rates)
        if self._known is not None:
            terms, slopes = terms.mul_(self._known), slopes.mul_(self._known)
        return _total(terms), self._filter(slopes, self._adjoint)

    def start(self) -> Tensor:
        """Return the smoothed counts, where each face is repeated to the middle of the margin."""
        scene = self._counts - self.background
        for axis, (size, padded) in enumerate(zip(scene.shape, self._shape, strict=True)):
            index = torch.arange(padded, device=scene.device)
            index = index.clamp_max(size - 1).masked_fill_(2 * index >= size + padded, 0)
            scene = scene.index_select(axis, index)
        # An unknown that starts at 0 would stay there.
        return self._filter(scene, self._adjoint).clamp_min_(0.01 * (1 + self.background**0.5))

    def _filter(self, values: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(values, self._shape).mul_(response)
        filtered: Tensor = torch.fft.irfftn(spectrum, self._shape)
        return filtered


def _total(values: Tensor) -> float:
    return float(values.sum(-1).sum(dtype=torch.float64))
