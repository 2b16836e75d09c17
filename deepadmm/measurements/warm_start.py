"""The update of z₀ by conjugate gradients, each time from the answer before."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deepadmm.measurements.refinement import NormalEquations, SignalSolve
from deepadmm.solver.tensors import LinearMap, conjugate_gradients, sample_norm

# A rough solve stops once its residual has fallen to this share, or after this many steps.
_ROUGH_SHARE, _ROUGH_STEPS = 0.3, 30


def rough_solve(equations: NormalEquations, start: Tensor) -> SignalSolve:
    """Its error shrinks with ADMM's steps, so the limit is exact. It builds no graph."""

    @torch.no_grad()
    def solve(fit: Tensor, data: Tensor) -> Tensor:
        nonlocal start
        residual = equations.residual(start, fit, data)
        within = _ROUGH_SHARE * sample_norm(residual)
        start = start + conjugate_gradients(equations.apply, residual, _ROUGH_STEPS, within=within)
        return start

    return solve


def accurate_solve(
    equations: NormalEquations, tol: float, before_backward: Callable[[], None]
) -> SignalSolve:
    """To a relative error of ``tol``, with the exact minimiser's gradient and no step stored."""
    last: Tensor | None = None

    def invert(gradient: Tensor) -> Tensor:
        before_backward()
        # Squares of a small gradient would underflow.
        scale = gradient.abs().amax(list(range(1, gradient.ndim)), keepdim=True)
        unit = gradient / torch.where(scale > 0, scale, 1)
        return scale * conjugate_gradients(equations.apply, unit, within=tol * sample_norm(unit))

    def solve(fit: Tensor, data: Tensor) -> Tensor:
        nonlocal last
        with torch.no_grad():
            start = fit if last is None else last
            residual = equations.residual(start, fit, data)
            # No eigenvalue is below μ, so the error is at most the residual over μ.
            within = tol * torch.maximum(
                equations.mu * sample_norm(start), tol * sample_norm(residual)
            )
            last = start + conjugate_gradients(equations.apply, residual, within=within)
        if not torch.is_grad_enabled():
            return last.clone()
        signal: Tensor = _Root.apply(equations.residual(last, fit, data), last, invert)
        return signal

    return solve


class _Root(torch.autograd.Function):
    """The z at which the residual r vanishes. It moves by ``(μI + wWᴴW)⁻¹ dr``."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, root: Tensor, invert: LinearMap) -> Tensor:
        ctx.invert = invert
        return root.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Physics gives backward() no second derivative. Take both through torch.func."
            )
        return ctx.invert(gradient), None, None
