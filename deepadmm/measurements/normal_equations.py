"""The z₀-update without a closed form, by iterative refinement or warm-started conjugate gradients.

If w is large, the sum ``μ·fit + wWᴴs`` loses the part of the fit in W's null space to rounding.
Solving for a correction to the fit keeps that part, and further corrections remove rounding errors.

The preconditioner is the circular convolution nearest to ``WᴴW``. It helps for tomography and
blurs, where ``WᴴW`` is nearly a convolution. It does not help for a mask, and is then left out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deepadmm.utils.checks import readable_now
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import (
    CustomBackward,
    LinearMap,
    conjugate_gradients,
    inner_product,
    per_sample,
    probe_like,
    sample_norm,
    spatial_axes,
    squared_norm,
)

SignalSolve = Callable[[Tensor, Tensor], Tensor]

# Up to this condition number, w‖W‖²/μ, an inverse is accurate enough without refinement.
_WELL_CONDITIONED = 100.0
# Above this relative error of an inverse, refinement converges slowly or diverges.
_MAX_INVERSE_ERROR = 0.03
_FIXED_PASSES = 3
# A rough solve stops when it has reduced its error by about this factor.
_ROUGH_TOLERANCE = 0.3
_ROUGH_STEPS, _ACCURATE_STEPS = 30, 200
# This many steps run without early stopping. A head scan with eight coils needed one to five.
_FIXED_STEPS = 6
# The trial of a preconditioner takes this many steps, at this condition number w‖W‖²/μ.
_TRIAL_STEPS, _TRIAL_CONDITION = 4, 1e3
# This fraction of its mean is added to a spectrum, since a wrong zero does harm if w is large.
_SPECTRUM_FLOOR = 1e-3


@dataclass(frozen=True)
class NormalEquations:
    """The equations ``μ (z − fit) + wWᴴ(Wz − data) = 0``."""

    measure: LinearMap
    adjoint: LinearMap
    mu: Tensor
    weight: Tensor

    def apply(self, signal: Tensor) -> Tensor:
        return self.mu * signal + self._weighted_adjoint(self.measure(signal))

    def invert(self, signal: Tensor) -> Tensor:
        return conjugate_gradients(self.apply, signal)

    def residual(self, signal: Tensor, fit: Tensor, data: Tensor) -> Tensor:
        return self.mu * (fit - signal) + self._weighted_adjoint(data - self.measure(signal))

    def refined_solve(self, inverse: LinearMap, passes: int = 1) -> SignalSolve:
        def solve(fit: Tensor, data: Tensor) -> Tensor:
            signal = fit + inverse(self._weighted_adjoint(data - self.measure(fit)))
            for _ in range(passes - 1):
                signal = signal + inverse(self.residual(signal, fit, data))
            return signal

        return solve

    def solve_with_inverse(self, inverse: LinearMap, like: Tensor, nominal: float) -> SignalSolve:
        """Use a user's inverse, with as many refinement passes as its measured error requires.

        ``nominal`` replaces w‖W‖²/μ if measuring that would wait for a device.
        """
        eager, condition = runs_eagerly() and not like.is_meta, nominal
        if eager and readable_now(like):
            with torch.no_grad():
                probe = self._range_probe(like)
                condition = _largest_ratio(self.apply(probe) / self.mu, probe)
        if condition <= _WELL_CONDITIONED:
            return lambda fit, data: inverse(self.mu * fit + self._weighted_adjoint(data))
        if not eager:
            return self.refined_solve(inverse, _FIXED_PASSES)
        with torch.no_grad():
            probe, eps = self._range_probe(like), torch.finfo(self.mu.dtype).eps
            error = max(_largest_ratio(inverse(self.apply(probe)) - probe, probe), eps)
        if error > _MAX_INVERSE_ERROR:
            return self.refined_solve(self.invert)
        passes = math.ceil(math.log(_WELL_CONDITIONED * eps) / math.log(error))
        return self.refined_solve(inverse, passes)

    def rough_solve(
        self, start: Tensor, spectrum: Tensor | None = None, *, stop_early: bool
    ) -> SignalSolve:
        """Return an inexact z₀-update with no graph. Its error vanishes as ADMM converges."""
        return torch.no_grad()(self.unrolled_solve(start, spectrum, stop_early=stop_early))

    def unrolled_solve(
        self, start: Tensor, spectrum: Tensor | None = None, *, stop_early: bool
    ) -> SignalSolve:
        """Return the z₀-update of ``rough_solve``, with gradients through its steps."""
        invert = self._solver(spectrum, _ROUGH_STEPS if stop_early else _FIXED_STEPS)

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            nonlocal start
            residual = self.residual(start, fit, data)
            start = start + invert(residual, reduction=_ROUGH_TOLERANCE**2, stop_early=stop_early)
            return start

        return solve

    def accurate_solve(
        self, spectrum: Tensor | None, tol: float, before_backward: Callable[[], None]
    ) -> SignalSolve:
        """Return a z₀-update with relative error ``tol``.

        Its gradient is implicit, ``dz = (μI + wWᴴW)⁻¹ dr`` for the residual r, and stores no steps.
        """
        invert = self._solver(spectrum, _ACCURATE_STEPS)
        last: Tensor | None = None

        def pull_back(gradient: Tensor) -> Tensor:
            if torch.is_grad_enabled():
                raise RuntimeError(
                    "Physics has no second derivative through backward(). Use torch.func for it."
                )
            before_backward()
            # Squares of a small gradient would underflow.
            scale = gradient.abs().amax(list(range(1, gradient.ndim)), keepdim=True)
            unit = gradient / torch.where(scale > 0, scale, 1)
            return scale * invert(unit, within=tol * sample_norm(unit))

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            nonlocal last
            with torch.no_grad():
                start = fit if last is None else last
                residual = self.residual(start, fit, data)
                # No eigenvalue is below μ, so the error is at most the residual over μ.
                size = torch.maximum(self.mu * sample_norm(start), tol * sample_norm(residual))
                last = start + invert(residual, within=tol * size)
            if not torch.is_grad_enabled():
                return last.clone()
            return CustomBackward.apply(self.residual(last, fit, data), last.clone, pull_back)

        return solve

    def _solver(self, spectrum: Tensor | None, steps: int) -> Callable[..., Tensor]:
        precondition = None
        if spectrum is not None:
            with torch.no_grad():
                precondition = _dividing_by(self.mu + per_sample(self.weight, spectrum) * spectrum)
        return partial(conjugate_gradients, self.apply, max_steps=steps, precondition=precondition)

    def _weighted_adjoint(self, data: Tensor) -> Tensor:
        signal = self.adjoint(data)
        return per_sample(self.weight, signal) * signal

    def _range_probe(self, like: Tensor) -> Tensor:
        return self.adjoint(self.measure(probe_like(like)))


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
        quotient = torch.fft.ifftn(torch.fft.fftn(values, dim=axes) / spectrum, dim=axes)
        return quotient if values.is_complex() else quotient.real

    return divide


def _largest_ratio(above: Tensor, below: Tensor) -> float:
    return math.sqrt((squared_norm(above) / squared_norm(below)).nan_to_num(0.0).max())
