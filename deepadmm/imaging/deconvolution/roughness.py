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

import torch
from torch import Tensor

# These are ε, δ and κ. The noise of u has a level of 1/2, so they hold at any brightness.
_SLOPE, _CURVATURE, _STEP = 0.22, 0.25, 0.5
_LAPLACIAN_WEIGHT, _VARIATION_WEIGHT = 0.11, 0.25  # a and b
# These are the variances of the local averages for M, and for w and s, in voxels².
_NARROW_WINDOW, _WIDE_WINDOW = 1, 3
_AXES = 0, 1, 2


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
        for axis in () if self._is_blurred else _AXES:
            steps = _with_next(scene, axis, -1).mul_(self._scale)
            sizes = steps.square().add_(1).sqrt_()
            slopes = _with_previous(steps.div_(sizes).mul_(self._scale), axis, -1)
            gradient.add_(slopes, alpha=self._variation_weight)
            value += self._variation_weight * accurate_sum(sizes.sub_(1))
        return value, gradient


def accurate_sum(values: Tensor) -> float:
    """Sum the rows in their own type, and then their sums in float64."""
    return float(values.sum(-1).sum(dtype=torch.float64))


def _inverse_structure_tensor(pilot: Tensor, strength: float) -> list[list[Tensor]]:
    """Return the rows of ``strength · M``, by cofactors. Symmetric entries share a tensor."""
    slopes = [slope / 4 for slope in _slopes(pilot)]
    a, d, e, b, f, c = (
        local_average(slopes[i] * slopes[j], _NARROW_WINDOW)
        for i, j in itertools.combinations_with_replacement(_AXES, 2)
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
    summed = _with_next(u, 0, 1)
    return (
        _with_next(_with_next(_with_next(u, 0, -1), 1, 1), 2, 1),
        _with_next(_with_next(summed, 1, -1), 2, 1),
        _with_next(_with_next(summed, 1, 1), 2, -1),
    )


def _slopes_adjoint(z: Tensor, y: Tensor, x: Tensor) -> Tensor:
    lateral = _with_previous(_with_previous(y, 2, 1), 1, -1)
    lateral += _with_previous(_with_previous(x, 2, -1), 1, 1)
    axial = _with_previous(_with_previous(z, 2, 1), 1, 1)
    return _with_previous(axial, 0, -1).add_(_with_previous(lateral, 0, 1))


def _with_next(u: Tensor, axis: int, sign: int) -> Tensor:
    """Return ``u[n] + sign · u[n + 1]`` along an axis."""
    return _add_shifted(u, u, axis, 1, sign, torch.empty_like(u))


def _with_previous(u: Tensor, axis: int, sign: int) -> Tensor:
    """Return ``u[n] + sign · u[n − 1]``, which is the adjoint of ``_with_next``."""
    return _add_shifted(u, u, axis, -1, sign, torch.empty_like(u))


def _laplacian(u: Tensor) -> Tensor:
    result = -6 * u
    for axis, shift in itertools.product(_AXES, (1, -1)):
        _add_shifted(result, u, axis, shift, 1, result)
    return result


def local_average(u: Tensor, variance: int) -> Tensor:
    """Smooth with a binomial filter. Each pass of [1, 2, 1] / 4 adds a variance of 1/2."""
    for axis in _AXES * (2 * variance):
        u = _with_previous(_with_next(u, axis, 1), axis, 1).div_(4)
    return u


def _add_shifted(base: Tensor, u: Tensor, axis: int, shift: int, sign: int, out: Tensor) -> Tensor:
    """Write ``base[n] + sign · u[n + shift]``, without the copy that ``roll`` would make."""
    size = u.shape[axis]
    shift %= size
    for start, source, length in ((0, shift, size - shift), (size - shift, 0, shift)):
        own, target = (each.narrow(axis, start, length) for each in (base, out))
        torch.add(own, u.narrow(axis, source, length), alpha=sign, out=target)
    return out
