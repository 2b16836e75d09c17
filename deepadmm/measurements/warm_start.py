"""The z₀-update by conjugate gradients on ``μI + wWᴴW``, with a warm start from the last result.

The preconditioner is the circular convolution nearest to ``WᴴW``. It helps for tomography and
blurs, where ``WᴴW`` is nearly a convolution. It does not help for a mask, and is then left out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deepadmm.measurements.refinement import NormalEquations, SignalSolve, probe_like
from deepadmm.utils.tensors import (
    LinearMap,
    conjugate_gradients,
    inner_product,
    per_sample,
    sample_norm,
    spatial_axes,
)

# A rough solve stops when it has reduced its error by about this factor.
_ROUGH_TOLERANCE = 0.3
_ROUGH_STEPS, _ACCURATE_STEPS = 30, 200
# This many steps run without early stopping. A head scan with eight coils needed one to five.
_FIXED_STEPS = 6
# The trial of a preconditioner takes this many steps, at this condition number w‖W‖²/μ.
_TRIAL_STEPS, _TRIAL_CONDITION = 4, 1e3
# This fraction of its mean is added to a spectrum, since a wrong zero does harm if w is large.
_SPECTRUM_FLOOR = 1e-3


def rough_solve(
    equations: NormalEquations,
    start: Tensor,
    spectrum: Tensor | None = None,
    *,
    stop_early: bool = True,
) -> SignalSolve:
    """Return an inexact z₀-update with no graph. Its error vanishes as ADMM converges."""
    invert = partial(
        _solver(equations, spectrum),
        max_steps=_ROUGH_STEPS if stop_early else _FIXED_STEPS,
        reduction=_ROUGH_TOLERANCE**2,
        stop_early=stop_early,
    )

    @torch.no_grad()
    def solve(fit: Tensor, data: Tensor) -> Tensor:
        nonlocal start
        start = start + invert(equations.residual(start, fit, data))
        return start

    return solve


def accurate_solve(
    equations: NormalEquations,
    spectrum: Tensor | None,
    tol: float,
    before_backward: Callable[[], None],
) -> SignalSolve:
    """Return a z₀-update with relative error ``tol``. Its implicit gradient stores no steps."""
    invert = partial(_solver(equations, spectrum), max_steps=_ACCURATE_STEPS)
    last: Tensor | None = None

    def pull_back(gradient: Tensor) -> Tensor:
        before_backward()
        # Squares of a small gradient would underflow.
        scale = gradient.abs().amax(list(range(1, gradient.ndim)), keepdim=True)
        unit = gradient / torch.where(scale > 0, scale, 1)
        return scale * invert(unit, within=tol * sample_norm(unit))

    def solve(fit: Tensor, data: Tensor) -> Tensor:
        nonlocal last
        with torch.no_grad():
            start = fit if last is None else last
            residual = equations.residual(start, fit, data)
            # No eigenvalue is below μ, so the error is at most the residual over μ.
            size = torch.maximum(equations.mu * sample_norm(start), tol * sample_norm(residual))
            last = start + invert(residual, within=tol * size)
        if not torch.is_grad_enabled():
            return last.clone()
        signal: Tensor = _Root.apply(equations.residual(last, fit, data), last, pull_back)
        return signal

    return solve


@torch.no_grad()
def circulant_spectrum(gram: LinearMap, like: Tensor) -> Tensor | None:
    """Return the spectrum of ``gram``'s impulse response, if a trial shows that it saves steps."""
    axes = spatial_axes(like)
    impulse = torch.zeros_like(like)
    centre: list[Any] = [..., *(like.shape[axis] // 2 for axis in axes)]
    impulse[tuple(centre)] = 1
    response = gram(impulse)
    for axis in axes:  # a triangular window keeps the spectrum from ringing below zero
        size = like.shape[axis]
        distance = (torch.arange(size, device=like.device) - size // 2).abs()
        response = response * (1 - distance / (size // 2 + 1)).view(-1, *[1] * (-1 - axis))
    spectrum = torch.fft.fftn(torch.fft.ifftshift(response, axes), dim=axes).real.relu()
    spectrum = spectrum + _SPECTRUM_FLOOR * spectrum.mean(axes, keepdim=True)
    shift = spectrum.max() / _TRIAL_CONDITION
    if not shift > 0:
        return None
    probe, eps = probe_like(like), torch.finfo(spectrum.dtype).eps
    trial = partial(conjugate_gradients, lambda z: shift * z + gram(z), probe, _TRIAL_STEPS)
    # ⟨x, probe⟩ grows as the error of x falls in the energy norm.
    with_it, without = (
        inner_product(trial(reduction=eps, precondition=each), probe).sum()
        for each in (_dividing_by(shift + spectrum), None)
    )
    return spectrum if with_it > without else None


def _dividing_by(spectrum: Tensor) -> LinearMap:
    axes = spatial_axes(spectrum)

    def divide(values: Tensor) -> Tensor:
        quotient: Tensor = torch.fft.ifftn(torch.fft.fftn(values, dim=axes) / spectrum, dim=axes)
        return quotient if values.is_complex() else quotient.real

    return divide


@torch.no_grad()
def _solver(equations: NormalEquations, spectrum: Tensor | None) -> Callable[..., Tensor]:
    precondition = None
    if spectrum is not None:
        weighted = per_sample(equations.weight, spectrum) * spectrum
        precondition = _dividing_by(equations.mu + weighted)
    return partial(conjugate_gradients, equations.apply, precondition=precondition)


class _Root(torch.autograd.Function):
    """The z at which the residual r is zero, with the derivative ``dz = (μI + wWᴴW)⁻¹ dr``."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, root: Tensor, invert: LinearMap) -> Tensor:
        ctx.invert = invert
        return root.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Physics has no second derivative through backward(). Use torch.func for it."
            )
        return ctx.invert(gradient), None, None
