"""Deconvolution of one tile of photon counts c, by reweighted penalised likelihood:

    minimise over x ≥ 0:   Σ (b − c log b) + λ R(x),    where b = h ∗ x + r.

The constant r is the variance of the read noise, which is then treated as more counts. The penalty
R adapts to the brightness, so λ depends only on the PSF h. The scene x extends beyond the measured
voxels, so nothing is assumed about what lies outside.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deepadmm.imaging.deconvolution.lbfgs import minimise
from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.imaging.deconvolution.roughness import Roughness, accurate_sum

ROUNDS, _STEPS = 5, 25
# λ is this factor times this power of ‖h‖₂, which scales the noise in the likelihood's gradient.
_FACTOR, _POWER = 0.29, 0.75
_USUAL_DISPERSION = 1.5  # a correct model has about 1
_FEW_PHOTONS = 1e-3  # keeps logarithms and roots away from 0


def deconvolve_counts(
    counts: Tensor,
    psf: Psf,
    read_variance: float,
    strength: float,
    faces: Sequence[tuple[bool, bool]],
    after_round: Callable[[], object],
) -> Tensor:
    """Return x for ``counts`` (depth, H, W), which do not include r. NaN marks a missing count.

    ``faces`` says for each axis whether the tile's first and last faces are those of the volume.
    """
    likelihood = _Likelihood(counts, psf, read_variance + _FEW_PHOTONS)
    strength *= _FACTOR * float(psf.values.norm()) ** _POWER
    # The unknown is √x. That enforces x ≥ 0, and scales the steps as Richardson–Lucy does.
    root = likelihood.start().sqrt_()
    for index in range(ROUNDS):
        root = _round(root, likelihood, strength, is_first=not index)
        after_round()
    return likelihood.with_measured_sum(root.square_(), faces)


def _round(root: Tensor, likelihood: "_Likelihood", strength: float, is_first: bool) -> Tensor:
    # An inexact PSF leaves errors above the noise. Fitting them would cause ringing, so they count
    # as more noise, as in a quasi-likelihood.
    excess = 1.0 if is_first else likelihood.dispersion(root.square()) / _USUAL_DISPERSION
    roughness = Roughness(
        root.square(),
        likelihood.background,
        strength,
        dispersion=max(excess, 1.0),
        is_blurred=is_first,
    )

    def objective(root: Tensor) -> tuple[float, Tensor]:
        misfit, gradient = likelihood(scene := root.square())
        penalty, penalty_gradient = roughness(scene)
        return misfit + penalty, gradient.add_(penalty_gradient).mul_(root).mul_(2)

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
        rates = self._rates(scene)
        excess = (rates - self._counts).div_(self._counts)
        # This form has no cancellation at large counts.
        terms = (excess - excess.clamp_min(-1 + 1e-7).log1p_()).mul_(self._counts)
        slopes = excess.mul_(self._counts).div_(rates)
        if self._known is not None:
            terms, slopes = terms.mul_(self._known), slopes.mul_(self._known)
        return accurate_sum(terms), self._filter(slopes, self._adjoint)

    def dispersion(self, scene: Tensor) -> float:
        """Return the squared error of the counts, over the value that Poisson noise explains."""
        rates = self._rates(scene)
        errors = (rates - self._counts).square_()
        if self._known is not None:
            errors, rates = errors.mul_(self._known), rates.mul_(self._known)
        return accurate_sum(errors) / accurate_sum(rates)

    def with_measured_sum(self, scene: Tensor, faces: Sequence[tuple[bool, bool]]) -> Tensor:
        """Return the field of the scene, corrected for the light that crosses the volume's faces.

        If more light enters than leaves, that much of the haze from outside is kept. Otherwise, the
        voxels whose light leaves are dimmed. Voxels beyond the PSF's reach of a face do not change.
        """
        inside = torch.ones_like(scene)
        for axis, (size, (is_first, is_last)) in enumerate(
            zip(self._counts.shape, faces, strict=True)
        ):
            after, before = inside.movedim(axis, 0)[size:].tensor_split(2)
            after *= not is_last
            before *= not is_first
        haze = self._filter(scene * (1 - inside), self._transfer)[self.field].relu()
        scene = scene[self.field]
        lost = scene * self._filter(1 - inside, self._adjoint)[self.field].clamp(0, 1)
        entering, leaving = accurate_sum(haze), accurate_sum(lost)
        if entering > leaving:
            return scene + (1 - leaving / entering) * haze
        return scene - (1 - entering / leaving) * lost if leaving else scene

    def start(self) -> Tensor:
        """Return the smoothed counts, where each face is repeated to the middle of the margin."""
        scene = self._counts - self.background
        for axis, (size, padded) in enumerate(zip(scene.shape, self._shape, strict=True)):
            index = torch.arange(padded, device=scene.device)
            index = index.clamp_max(size - 1).masked_fill_(2 * index >= size + padded, 0)
            scene = scene.index_select(axis, index)
        # An unknown that starts at 0 would stay there.
        return self._filter(scene, self._adjoint).clamp_min_(0.01 * (1 + self.background**0.5))

    def _rates(self, scene: Tensor) -> Tensor:
        return self._filter(scene, self._transfer)[self.field].relu().add_(self.background)

    def _filter(self, values: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(values, self._shape).mul_(response)
        filtered: Tensor = torch.fft.irfftn(spectrum, self._shape)
        return filtered
