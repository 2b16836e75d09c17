"""The update of z₀ from nothing but W, its adjoint and an inverse of ``μI + wWᴴW``.

In ``μ·fit + wWᴴs``, a large w rounds away the part of the fit that W does not see. Solving for a
correction to the fit keeps it, and each further correction repairs the rounding of the last.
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

# Up to this w‖W‖²/μ, an inverse loses too few digits to matter.
_MILD = 100.0
# An inverse whose relative error is beyond this is too slow to refine, or diverges.
_HOPELESS = 0.03
_BLIND_PASSES = 3


@dataclass(frozen=True)
class NormalEquations:
    """``μ (z − fit) + wWᴴ(Wz − data) = 0``."""

    measure: LinearMap
    adjoint: LinearMap
    mu: Tensor
    weight: Tensor

    def apply(self, signal: Tensor) -> Tensor:
        return self.mu * signal + self._pull(self.measure(signal))

    def invert(self, signal: Tensor) -> Tensor:
        return conjugate_gradients(self.apply, signal)

    def residual(self, signal: Tensor, fit: Tensor, data: Tensor) -> Tensor:
        return self.mu * (fit - signal) + self._pull(data - self.measure(signal))

    def by_corrections(self, inverse: LinearMap, passes: int = 1) -> SignalSolve:
        def solve(fit: Tensor, data: Tensor) -> Tensor:
            signal = fit + inverse(self._pull(data - self.measure(fit)))
            for _ in range(passes - 1):
                signal = signal + inverse(self.residual(signal, fit, data))
            return signal

        return solve

    def by_inverse(self, inverse: LinearMap, like: Tensor, nominal_weight: float) -> SignalSolve:
        """With a user's inverse, refined as often as its measured error asks.

        ``nominal_weight`` stands for w‖W‖²/μ where finding that out would wait for a device.
        """
        eager, stiffness = runs_eagerly() and not like.is_meta, nominal_weight
        if eager and readable_now(like):
            with torch.no_grad():
                probe = self._visible_probe(like)
                stiffness = _largest_ratio(self.apply(probe) / self.mu, probe)
        if stiffness <= _MILD:
            return lambda fit, data: inverse(self.mu * fit + self._pull(data))
        if not eager:
            return self.by_corrections(inverse, _BLIND_PASSES)
        with torch.no_grad():
            probe, eps = self._visible_probe(like), torch.finfo(self.mu.dtype).eps
            error = max(_largest_ratio(inverse(self.apply(probe)) - probe, probe), eps)
        if error > _HOPELESS:
            return self.by_corrections(self.invert)
        return self.by_corrections(inverse, math.ceil(math.log(_MILD * eps) / math.log(error)))

    def _pull(self, data: Tensor) -> Tensor:
        signal = self.adjoint(data)
        return per_sample(self.weight, signal) * signal

    def _visible_probe(self, like: Tensor) -> Tensor:
        return self.adjoint(self.measure(probe_like(like)))


def probe_like(like: Tensor) -> Tensor:
    """A fixed signal with every frequency in it, which leaves the random generator alone."""
    index = torch.arange(like.numel(), device=like.device)
    return (index * index % 8191).reshape(like.shape).to(like.dtype).sin()


def _largest_ratio(above: Tensor, below: Tensor) -> float:
    return math.sqrt((squared_norm(above) / squared_norm(below)).nan_to_num(0.0).max())
