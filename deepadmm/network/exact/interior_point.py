"""Solving small lassos to full precision, by Mehrotra's interior-point method.

``min ½‖y − Az‖² + Σ b|z|`` is written with ``z = x₊ − x₋`` and x ≥ 0. Its optimum has
``r = y − Az``, slacks ``s = b ∓ Aᵀr ≥ 0`` and ``x ⊙ s = 0``. Each Newton step is one Cholesky
factorisation of ``I + AΘAᵀ``. The step count hardly depends on b, an offset or the conditioning.
"""

import torch
from torch import Tensor

_MAX_STEPS, _TO_BOUNDARY = 60, 0.995
_TOLERANCE = 1e-11
# This proximal term keeps the Newton system well enough conditioned for float64.
_DAMPING = 1e-13
# A zero threshold leaves no interior, so it is raised to this fraction of the typical one.
_MIN_THRESHOLD = 1e-9


def small_lasso(
    matrix: Tensor, target: Tensor, bounds: Tensor, one_sided: Tensor
) -> tuple[Tensor, Tensor]:
    """Return z and r. A is (batch or 1, n, k), y is (batch, n), b and ``one_sided`` are (k,)."""
    size = target.norm(dim=1, keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    gain = matrix.norm(dim=1).amax(1, keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    matrix, target, bounds = matrix / gain[..., None], target / size, bounds / (size * gain)
    typical = bounds.amax(1, keepdim=True).clamp_min(_DAMPING)
    # Rows 0 and 1 are x₊ and x₋. A one-sided code's x₋ is a dummy variable with a zero column.
    signs = torch.stack([torch.ones_like(bounds[0]), -(~one_sided).to(bounds)])
    costs = torch.where(
        signs != 0, bounds.maximum(_MIN_THRESHOLD * typical)[:, None], typical[..., None]
    )
    x, s, r = torch.ones_like(costs), typical[..., None].expand_as(costs), torch.zeros_like(target)

    def synthesise(x: Tensor) -> Tensor:
        return ((signs * x).sum(1, keepdim=True) @ matrix.mT)[:, 0]

    def analyse(r: Tensor) -> Tensor:
        return signs * (r[:, None] @ matrix)

    def direction(centring: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        right = primal_error - synthesise((centring - x * dual_error) / damped)
        dr = torch.cholesky_solve(right[..., None], factor)[..., 0]
        dx = (centring - x * (dual_error - analyse(dr))) / damped
        return dx, dual_error - analyse(dr) + _DAMPING * dx, dr

    def max_step(dx: Tensor, ds: Tensor) -> Tensor:
        """Return the longest step, up to 1, that keeps x and s positive."""
        return 1 / torch.maximum(-dx / x, -ds / s).amax((1, 2), keepdim=True).clamp_min(1)

    identity = torch.eye(target.shape[1], dtype=target.dtype, device=target.device)
    for _ in range(_MAX_STEPS):
        primal_error, dual_error = target - synthesise(x) - r, costs - analyse(r) - s
        products, objective = x * s, r.square().sum(1) / 2 + (costs * x).sum((1, 2))
        error = (products + x * dual_error.abs()).sum((1, 2)) + (primal_error * r).abs().sum(1)
        damped = s + _DAMPING * x
        weights = (signs.abs() * x / damped).sum(1, keepdim=True)
        factor, failed = torch.linalg.cholesky_ex(identity + (matrix * weights) @ matrix.mT)
        active = (error > _TOLERANCE * objective) & (failed == 0)
        if not active.any():
            break
        dx, ds, _ = direction(-products)
        step, mean = max_step(dx, ds), products.mean((1, 2), keepdim=True)
        predicted = ((x + step * dx) * (s + step * ds)).mean((1, 2), keepdim=True)
        dx, ds, dr = direction((predicted / mean) ** 3 * mean - products - dx * ds)
        step = _TO_BOUNDARY * max_step(dx, ds)
        active = (active & step.flatten().isfinite())[:, None, None]
        x, s = torch.where(active, x + step * dx, x), torch.where(active, s + step * ds, s)
        r = torch.where(active[:, 0], r + step[:, 0] * dr, r)
    code = (signs * x * (x * typical[..., None] > s)).sum(1)
    return code * size / gain, r * size
