"""The update of z₀ by conjugate gradients, each time from the answer before."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deepadmm.measurements.circulant import Progress, descend, dividing_by
from deepadmm.measurements.refinement import NormalEquations, SignalSolve
from deepadmm.utils.tensors import LinearMap, per_sample, sample_norm

# A rough solve stops once its error has fallen to about this share.
_ROUGH_SHARE = 0.3
_ROUGH_STEPS, _ACCURATE_STEPS = 30, 200
# With no early stop. A head scan with eight coils was seen to need one to five.
_FIXED_STEPS = 6


def rough_solve(
    equations: NormalEquations,
    start: Tensor,
    spectrum: Tensor | None = None,
    *,
    stop_early: bool = True,
) -> SignalSolve:
    """Its error shrinks with ADMM's steps, so the limit is exact. It builds no graph."""
    precondition = _preconditioner(equations, spectrum)

    def is_done(progress: Progress) -> Tensor:
        return progress.energy <= _ROUGH_SHARE**2 * progress.first_energy

    @torch.no_grad()
    def solve(fit: Tensor, data: Tensor) -> Tensor:
        nonlocal start
        residual = equations.residual(start, fit, data)
        steps = _ROUGH_STEPS if stop_early else _FIXED_STEPS
        start = start + descend(equations.apply, residual, precondition, steps, is_done, stop_early)
        return start

    return solve


def accurate_solve(
    equations: NormalEquations,
    spectrum: Tensor | None,
    tol: float,
    before_backward: Callable[[], None],
) -> SignalSolve:
    """To a relative error of ``tol``, with the exact minimiser's gradient and no step stored."""
    precondition = _preconditioner(equations, spectrum)
    last: Tensor | None = None

    def invert(target: Tensor, within: Tensor) -> Tensor:
        return descend(
            equations.apply,
            target,
            precondition,
            _ACCURATE_STEPS,
            lambda progress: progress.residual <= within.square(),
        )

    def pull_back(gradient: Tensor) -> Tensor:
        before_backward()
        # Squares of a small gradient would underflow.
        scale = gradient.abs().amax(list(range(1, gradient.ndim)), keepdim=True)
        unit = gradient / torch.where(scale > 0, scale, 1)
        return scale * invert(unit, tol * sample_norm(unit))

    def solve(fit: Tensor, data: Tensor) -> Tensor:
        nonlocal last
        with torch.no_grad():
            start = fit if last is None else last
            residual = equations.residual(start, fit, data)
            # No eigenvalue is below μ, so the error is at most the residual over μ.
            size = torch.maximum(equations.mu * sample_norm(start), tol * sample_norm(residual))
            last = start + invert(residual, tol * size)
        if not torch.is_grad_enabled():
            return last.clone()
        signal: Tensor = _Root.apply(equations.residual(last, fit, data), last, pull_back)
        return signal

    return solve


@torch.no_grad()
def _preconditioner(equations: NormalEquations, spectrum: Tensor | None) -> LinearMap:
    if spectrum is None:
        return lambda residual: residual
    return dividing_by(equations.mu + per_sample(equations.weight, spectrum) * spectrum)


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
