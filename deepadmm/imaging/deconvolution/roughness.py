"""A roughness penalty on a scene x of photon counts, with weights from an earlier estimate.

With u = √(x + r), the earlier u called v, and ⟨·⟩ for a local average, it has three terms:

    ½ Σ ∇uᵀ M ∇u               M = (⟨∇v ∇vᵀ⟩ + ε² I)⁻¹
    ½ Σ w (Δu)²                w = a / √(⟨(Δv)²⟩ + δ²)
    b Σ √((∂x / s)² + κ²)      s = 2 √(⟨v²⟩ + 1), for the difference ∂ along each axis

M is the inverse of the structure tensor, so the first term smooths along a filament or a membrane,
and hardly across it. The second removes the noise that the first would mistake for structure. The
third is a total variation, which keeps hard edges from ringing. All differences are periodic.
"""

import itertools

from torch import Tensor

from deepadmm.imaging.deconvolution.filters import (
    AXES,
    accurate_sum,
    add_shifted,
    local_average,
    with_next,
    with_previous,
)

# These are ε, δ and κ. The noise of u has a level of 1/2, so they hold at any brightness.
_SLOPE, _CURVATURE, _STEP = 0.22, 0.25, 0.5
_LAPLACIAN_WEIGHT, _VARIATION_WEIGHT = 0.11, 0.25  # a and b
# These are the variances of the local averages for M, and for w and s, in voxels².
_NARROW_WINDOW, _WIDE_WINDOW = 1, 3


class Roughness:
    """The penalty times ``strength``, with weights from the scene ``pilot`` (depth, H, W).

    ``background`` is r. With a ``dispersion`` above 1, the penalty suits counts whose variance is
    that many times their mean. A blurred pilot has no edges, so it gets only the second term.
    """

    def __init__(
        self,
        pilot: Tensor,
        background: float,
        strength: float,
        *,
        dispersion: float = 1.0,
        is_blurred: bool = False,
    ) -> None:
        self._background, self._is_blurred = background, is_blurred
        v = ((pilot + background) / dispersion).sqrt_()
        energy = local_average(_laplacian(v).square_(), _WIDE_WINDOW)
        self._weights = energy.add_(_CURVATURE**2).rsqrt_().mul_(strength * _LAPLACIAN_WEIGHT)
        if not is_blurred:
            self._metric = _inverse_structure_tensor(v, strength)
            level = local_average(v.square_(), _WIDE_WINDOW).add_(1).sqrt_()
            self._scale = level.reciprocal_().div_(2 * dispersion * _STEP)
            self._variation_weight = strength * dispersion * _VARIATION_WEIGHT * _STEP

    def __call__(self, scene: Tensor) -> tuple[float, Tensor]:
        """Return the value and its gradient with respect to the scene."""
        u = (scene + self._background).sqrt_()
        gradient = _laplacian(_laplacian(u).mul_(self._weights))
        if not self._is_blurred:
            z, y, x = _slopes(u)
            flows = [(row[0] * z).addcmul_(row[1], y).addcmul_(row[2], x) for row in self._metric]
            del z, y, x
            gradient += _slopes_adjoint(*flows)
            del flows
        # The gradient sums to 0, so removing a constant only reduces the rounding error.
        value = accurate_sum((u - self._background**0.5).mul_(gradient)) / 2
        gradient.div_(u).div_(2)
        for axis in () if self._is_blurred else AXES:
            steps = with_next(scene, axis, -1).mul_(self._scale)
            sizes = steps.square().add_(1).sqrt_()
            slopes = with_previous(steps.div_(sizes).mul_(self._scale), axis, -1)
            gradient.add_(slopes, alpha=self._variation_weight)
            value += self._variation_weight * accurate_sum(sizes.sub_(1))
        return value, gradient


def _inverse_structure_tensor(pilot: Tensor, strength: float) -> list[list[Tensor]]:
    """Return the rows of ``strength · M``, by cofactors. Symmetric entries share a tensor."""
    slopes = [slope / 4 for slope in _slopes(pilot)]
    a, d, e, b, f, c = (
        local_average(slopes[i] * slopes[j], _NARROW_WINDOW)
        for i, j in itertools.combinations_with_replacement(AXES, 2)
    )
    # The second term keeps the determinant above its rounding error at very bright edges.
    floor = _SLOPE**2 + 1e-3 * (a + b + c)
    a, b, c = a.add_(floor), b.add_(floor), c.add_(floor)
    zz, yy, xx = b * c - f * f, a * c - e * e, a * b - d * d
    zy, zx, yx = e * f - d * c, d * f - e * b, d * e - a * f
    scale = strength / 4**2 / (a * zz + d * zy + e * zx)
    for entry in (zz, yy, xx, zy, zx, yx):
        entry *= scale
    return [[zz, zy, zx], [zy, yy, yx], [zx, yx, xx]]


def _slopes(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return four times the gradient, at the corners between voxels.

    All three components then belong to one point, as a direction needs.
    """
    summed = with_next(u, 0, 1)
    return (
        with_next(with_next(with_next(u, 0, -1), 1, 1), 2, 1),
        with_next(with_next(summed, 1, -1), 2, 1),
        with_next(with_next(summed, 1, 1), 2, -1),
    )


def _slopes_adjoint(z: Tensor, y: Tensor, x: Tensor) -> Tensor:
    lateral = with_previous(with_previous(y, 2, 1), 1, -1)
    lateral += with_previous(with_previous(x, 2, -1), 1, 1)
    axial = with_previous(with_previous(z, 2, 1), 1, 1)
    return with_previous(axial, 0, -1).add_(with_previous(lateral, 0, 1))


def _laplacian(u: Tensor) -> Tensor:
    result = -6 * u
    for axis, shift in itertools.product(AXES, (1, -1)):
        add_shifted(result, u, axis, shift, 1, result)
    return result
