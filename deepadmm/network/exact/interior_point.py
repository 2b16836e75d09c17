"""Small lassos to full precision, by Mehrotra's interior-point method.

``min ½‖y − Az‖² + Σ b|z|`` is written with ``z = x₊ − x₋`` and x ≥ 0. Its optimum has
``r = y − Az``, slacks ``s = b ∓ Aᵀr ≥ 0`` and ``x ⊙ s = 0``. Each Newton step is one Cholesky
factorisation of ``I + AΘAᵀ``, and their number hardly depends on b, an offset or the conditioning.
"""

import torch
from torch import Tensor

_MOST_STEPS, _TO_BOUNDARY = 60, 0.995
_WITHIN = 1e-11
# A proximal term that keeps the Newton system within reach of float64.
_DAMPING = 1e-13
# A zero threshold leaves no interior, so it is raised to this fraction of the typical one.
_LEAST_THRESHOLD = 1e-9


def small_lasso(
    matrix: Tensor, target: Tensor, bounds: Tensor, one_sided: Tensor
) -> tuple[Tensor, Tensor]:
    """z and r in float64, for A (batch or 1, n, k), y (batch, n), and b and ``one_sided`` (k,)."""
    size = target.norm(dim=1, keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    stretch = matrix.norm(dim=1).amax(1, keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    matrix, target, bounds = matrix / stretch[..., None], target / size, bounds / (size * stretch)
    typical = bounds.amax(1, keepdim=True).clamp_min(_DAMPING)
    # Rows 0 and 1 are x₊ and x₋. A one-sided code's x₋ is an idle variable with no column.
    signs = torch.stack([torch.ones_like(bounds[0]), -(~one_sided).to(bounds)])
    costs = torch.where(
        signs != 0, bounds.maximum(_LEAST_THRESHOLD * typical)[:, None], typical[..., None]
    )
    x, s, r = torch.ones_like(costs), typical[..., None].expand_as(costs), torch.zeros_like(target)

    def synthesise(x: Tensor) -> Tensor:
        return ((signs * x).sum(1, keepdim=True) @ matrix.mT)[:, 0]

    def analyse(r: Tensor) -> Tensor:
        return signs * (r[:, None] @ matrix)

    def direction(centring: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        right = unexplained - synthesise((centring - x * infeasible) / damped)
        dr = torch.cholesky_solve(right[..., None], factor)[..., 0]
        dx = (centring - x * (infeasible - analyse(dr))) / damped
        return dx, infeasible - analyse(dr) + _DAMPING * dx, dr

    def reach(dx: Tensor, ds: Tensor) -> Tensor:
        """The longest step, up to 1, that keeps x and s positive."""
        return 1 / torch.maximum(-dx / x, -ds / s).amax((1, 2), keepdim=True).clamp_min(1)

    identity = torch.eye(target.shape[1], dtype=target.dtype, device=target.device)
    for _ in range(_MOST_STEPS):
        unexplained, infeasible = target - synthesise(x) - r, costs - analyse(r) - s
        products, objective = x * s, r.square().sum(1) / 2 + (costs * x).sum((1, 2))
        error = (products + x * infeasible.abs()).sum((1, 2)) + (unexplained * r).abs().sum(1)
        damped = s + _DAMPING * x
        weights = (signs.abs() * x / damped).sum(1, keepdim=True)
        factor, failed = torch.linalg.cholesky_ex(identity + (matrix * weights) @ matrix.mT)
        moving = (error > _WITHIN * objective) & (failed == 0)
        if not moving.any():
            break
        dx, ds, _ = direction(-products)
        step, mean = reach(dx, ds), products.mean((1, 2), keepdim=True)
        predicted = ((x + step * dx) * (s + step * ds)).mean((1, 2), keepdim=True)
        dx, ds, dr = direction((predicted / mean) ** 3 * mean - products - dx * ds)
        step = _TO_BOUNDARY * reach(dx, ds)
        moving = (moving & step.flatten().isfinite())[:, None, None]
        x, s = torch.where(moving, x + step * dx, x), torch.where(moving, s + step * ds, s)
        r = torch.where(moving[:, 0], r + step[:, 0] * dr, r)
    code = (signs * x * (x * typical[..., None] > s)).sum(1)
    return code * size / stretch, r * size
