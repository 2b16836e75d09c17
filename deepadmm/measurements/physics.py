"""Any linear operator of DeepInverse."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, SignalSolve
from deepadmm.measurements.circulant import helpful_spectrum
from deepadmm.measurements.deepinv_adapter import ForeignMap
from deepadmm.measurements.warm_start import accurate_solve, rough_solve
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import LinearMap, conjugate_gradients, sample_norm

# Least squares by so few steps has the signal's scale, and has not yet amplified the noise.
_STARTING_STEPS, _STARTING_SHARE = 8, 1e-3


class Physics(Measurement):
    """``s = physics.A(z₀)``, for a ``deepinv.physics.LinearPhysics``.

    Its noise and sensor models are never applied. z₀ has the shape that ``A_adjoint`` gives, and
    is updated by conjugate gradients. Where ``A_adjoint`` is not the exact adjoint, autograd's is
    used. If the physics measures a ``TensorList`` y, then s is ``observed(y)``.
    """

    def __init__(
        self, physics: Any, *, weight: Amount = None, loss: str = "l2", radius: Amount = None
    ) -> None:
        super().__init__(weight=weight, loss=loss, radius=radius)
        _require_linear_physics(physics)
        self.physics, self._map = physics, ForeignMap(physics)
        self._kept: tuple[object, list[Tensor], Tensor | None] | None = None

    def forward(self, signal: Tensor) -> Tensor:
        return self._current().forward(signal)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._current().adjoint(data)

    def observed(self, data: Tensor | Sequence[Tensor]) -> Tensor:
        """A tensor as it is, and the parts of a ``TensorList`` side by side, (batch, entries)."""
        return self._current().joined(data)

    @property
    def is_iterative(self) -> bool:
        return True

    def starting_signal(self, data: Tensor, like: Tensor) -> Tensor:
        """A few steps towards least squares, since ``Wᴴs`` may have any scale."""
        back = self.adjoint_like(data, like)
        within = _STARTING_SHARE * sample_norm(back.detach())
        return conjugate_gradients(self._gram(like), back, _STARTING_STEPS, within=within)

    def rough_signal_solve(
        self, mu: Tensor, weight: Tensor, like: Tensor, start: Tensor, *, stop_early: bool = True
    ) -> SignalSolve:
        equations = self._equations(mu, weight, like)
        return rough_solve(equations, start, self._spectrum(like), stop_early=stop_early)

    def weighted_signal_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        if not runs_eagerly():
            return super().weighted_signal_solve(mu, weight, like)
        tol = math.sqrt(torch.finfo(like.dtype).eps) / 3
        equations, unchanged = self._equations(mu, weight, like), self._current().unchanged()
        return accurate_solve(equations, self._spectrum(like), tol, unchanged)

    def _spectrum(self, like: Tensor) -> Tensor | None:
        """It only saves steps, so one that training has left behind does no harm."""
        key, foreign = (like.shape, like.dtype, like.device), self._current()
        if self._kept is None or self._kept[0] != key or not foreign.still_has(self._kept[1]):
            self._kept = key, foreign.tensors(), helpful_spectrum(self._gram(like), like)
        return self._kept[2]

    def _gram(self, like: Tensor) -> LinearMap:
        return lambda signal: self.adjoint_like(self(signal), like)

    def _current(self) -> ForeignMap:
        if self._map.physics is not self.physics:
            _require_linear_physics(self.physics)
            self._map, self._kept = ForeignMap(self.physics), None
        return self._map


def _require_linear_physics(physics: Any) -> None:
    # Whoever has a physics has imported DeepInverse.
    kinds, name = sys.modules.get("deepinv.physics"), type(physics).__name__
    if kinds is None or not isinstance(physics, kinds.Physics):
        raise ValueError(f"physics must be a deepinv.physics.LinearPhysics, got a {name}")
    if not isinstance(physics, kinds.LinearPhysics):
        raise ValueError(f"physics must be linear, and {name} is no deepinv.physics.LinearPhysics")
