"""The z₀-update by iterative refinement, from W, its adjoint and an inverse of ``μI + wWᴴW``.

If w is large, the sum ``μ·fit + wWᴴs`` loses the part of the fit in W's null space to rounding.
Solving for a correction to the fit keeps that part, and further corrections remove rounding errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deepadmm.utils.checks import readable_now
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import LinearMap, conjugate_gradients, per_sample, squared_norm

SignalSolve = Callable[[Tensor, Tensor], Tensor]

# Up to this condition number, w‖W‖²/μ, an inverse is accurate enough without refinement.
_WELL_CONDITIONED = 100.0
# Above this relative error of an inverse, refinement converges slowly or diverges.
_MAX_INVERSE_ERROR = 0.03
_FIXED_PASSES = 3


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

    def _weighted_adjoint(self, data: Tensor) -> Tensor:
        signal = self.adjoint(data)
        return per_sample(self.weight, signal) * signal

    def _range_probe(self, like: Tensor) -> Tensor:
        return self.adjoint(self.measure(probe_like(like)))


def probe_like(like: Tensor) -> Tensor:
    """Return a fixed signal that has every frequency, without using the random generator."""
    index = torch.arange(like.numel(), device=like.device)
    return (index * index % 8191).reshape(like.shape).to(like.dtype).sin()


def _largest_ratio(above: Tensor, below: Tensor) -> float:
    return math.sqrt((squared_norm(above) / squared_norm(below)).nan_to_num(0.0).max())
