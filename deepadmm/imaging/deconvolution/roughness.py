"""A quadratic roughness penalty whose weights follow the structure of an earlier estimate.

    R(u) = ½ Σ ∇uᵀ M ∇u + ½ Σ w (Δu)²,    M = (⟨∇v ∇vᵀ⟩ + ε² I)⁻¹,    w = c / √(⟨(Δv)²⟩ + δ²)

Here v is the earlier estimate, and ⟨·⟩ is a local average. M is the inverse of the structure
tensor, so the first term smooths along a filament or a membrane, and hardly across it. The second
term removes the noise that the first would mistake for structure. All differences are periodic.
"""

import itertools

import torch
from torch import Tensor

# These are ε, δ and c. The noise of u has a level of 1/2, so they hold at any brightness.
_SLOPE, _CURVATURE, _LAPLACIAN_WEIGHT = 0.22, 0.25, 0.22
# These are the variances of the local averages, in voxels².
_TENSOR_WINDOW, _LAPLACIAN_WINDOW = 1, 3
_AXES = 0, 1, 2


class Roughness:
    """The penalty ``strength · R``, with weights from ``pilot`` (depth, H, W).

    A blurred pilot says little about directions, so ``directional=False`` drops the first term.
    """

    def __init__(self, pilot: Tensor, strength: float, *, directional: bool = True) -> None:
        energy = _average(_laplacian(pilot).square_(), _LAPLACIAN_WINDOW)
        self._weights = energy.add_(_CURVATURE**2).rsqrt_().mul_(strength * _LAPLACIAN_WEIGHT)
        self._metric = _inverse_structure_tensor(pilot, strength) if directional else None

    def gradient(self, u: Tensor) -> Tensor:
        """Return the gradient at ``u``. The value is half of its inner product with ``u``."""
        gradient = _laplacian(_laplacian(u).mul_(self._weights))
        if self._metric is None:
            return gradient
        z, y, x = _slopes(u)
        flows = [(row[0] * z).addcmul_(row[1], y).addcmul_(row[2], x) for row in self._metric]
        del z, y, x
        return gradient.add_(_slopes_adjoint(*flows))


def _inverse_structure_tensor(pilot: Tensor, strength: float) -> list[list[Tensor]]:
    """Return the rows of ``strength · M``, by cofactors. Symmetric entries share a tensor."""
    slopes = [slope / 4 for slope in _slopes(pilot)]
    a, d, e, b, f, c = (
        _average(slopes[i] * slopes[j], _TENSOR_WINDOW)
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


def _average(u: Tensor, variance: int) -> Tensor:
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
