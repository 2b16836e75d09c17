"""The Poisson likelihood of photon counts c, given a scene x and a PSF h:

    Σ (b − c log b),    where b = h ∗ x + r.

The constant r is the variance of the read noise, which is then treated as more counts. The scene
extends beyond the measured voxels, so nothing is assumed about what lies outside.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.imaging.deconvolution.filters import accurate_sum
from deepadmm.imaging.deconvolution.psf import Psf

_FEW_PHOTONS = 1e-3  # keeps logarithms and roots away from 0


class Likelihood:
    """The Poisson deviance of the measured ``field``, which is a corner of the periodic grid.

    The ``counts`` (depth, H, W) do not include r. NaN marks a missing count.
    """

    def __init__(self, counts: Tensor, psf: Psf, read_variance: float) -> None:
        self.psf, self.background = psf, read_variance + _FEW_PHOTONS
        self.field = tuple(map(slice, counts.shape))
        self._shape = psf.padded_shape(counts.shape)
        self._transfer = psf.transfer_function(self._shape, counts)
        self._adjoint = self._transfer.conj_physical()
        is_known = counts.isfinite()
        self._known = None if is_known.all() else is_known
        filled = counts.where(is_known, counts[is_known].median())
        self._counts = (filled + self.background).clamp_min_(_FEW_PHOTONS**2)

    def __call__(self, scene: Tensor) -> tuple[float, Tensor]:
        """Return the value and its gradient with respect to the scene."""
        rates = self.rates(scene)
        excess = (rates - self._counts).div_(self._counts)
        # This form has no cancellation at large counts.
        terms = (excess - excess.clamp_min(-1 + 1e-7).log1p_()).mul_(self._counts)
        slopes = excess.mul_(self._counts).div_(rates)
        if self._known is not None:
            terms, slopes = terms.mul_(self._known), slopes.mul_(self._known)
        return accurate_sum(terms), self._filter(slopes, self._adjoint)

    def dispersion(self, scene: Tensor) -> float:
        """Return the squared error of the counts, over the value that Poisson noise explains."""
        rates = self.rates(scene)
        errors = (rates - self._counts).square_()
        if self._known is not None:
            errors, rates = errors.mul_(self._known), rates.mul_(self._known)
        return accurate_sum(errors) / accurate_sum(rates)

    def gradient_noise(self, scene: Tensor) -> Tensor:
        """Return the standard deviation of the gradient at each voxel, which is √(h² ⋆ 1/b)."""
        precision = self.rates(scene).reciprocal_()
        if self._known is not None:
            precision *= self._known
        response = self.psf.transfer_function(self._shape, scene, power=2).conj_physical()
        variance = self._filter(precision, response)
        # The data say nothing about voxels far outside the field.
        return variance.clamp_min_(0.01 * variance[self.field].mean()).sqrt_()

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

    def rates(self, scene: Tensor) -> Tensor:
        """Return b for each voxel of the field."""
        return self._filter(scene, self._transfer)[self.field].relu().add_(self.background)

    def _filter(self, values: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(values, self._shape).mul_(response)
        filtered: Tensor = torch.fft.irfftn(spectrum, self._shape)
        return filtered
