"""A DeepInverse linear physics as a measurement."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, SignalSolve
from deepadmm.measurements.deepinv_adapter import ForeignMap
from deepadmm.measurements.normal_equations import circulant_spectrum
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import LinearMap, conjugate_gradients, sample_norm

# A few steps of least squares reach the signal's scale without amplifying the noise.
_STARTING_STEPS, _STARTING_TOLERANCE = 8, 1e-3


class Physics(Measurement):
    """``s = physics.A(z₀)``, for a ``deepinv.physics.LinearPhysics``.

    The noise and sensor models are never applied. z₀ has the shape that ``A_adjoint`` returns, and
    is updated by conjugate gradients. If ``A_adjoint`` is not the exact adjoint, autograd supplies
    one. If the physics returns a ``TensorList`` y, pass ``observed(y)`` as the data.
    """

    def __init__(
        self, physics: Any, *, weight: Amount = None, loss: str = "l2", radius: Amount = None
    ) -> None:
        super().__init__(weight=weight, loss=loss, radius=radius)
        self.physics, self._map = physics, ForeignMap(physics)
        self._kept: tuple[object, list[Tensor], Tensor | None] | None = None

    def forward(self, signal: Tensor) -> Tensor:
        return self._adapter().forward(signal)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._adapter().adjoint(data)

    def observed(self, data: Tensor | Sequence[Tensor]) -> Tensor:
        """Return a tensor unchanged, or a ``TensorList`` concatenated to (batch, entries)."""
        return self._adapter().joined(data)

    @property
    def is_iterative(self) -> bool:
        return True

    def starting_signal(self, data: Tensor, like: Tensor) -> Tensor:
        """Take a few steps of least squares, because ``Wᴴs`` may have any scale."""
        back = self.adjoint_like(data, like)
        within = _STARTING_TOLERANCE * sample_norm(back.detach())
        return conjugate_gradients(self._gram(like), back, _STARTING_STEPS, within=within)

    def rough_signal_solve(
        self, mu: Tensor, weight: Tensor, like: Tensor, start: Tensor, *, stop_early: bool = True
    ) -> SignalSolve:
        equations = self._equations(mu, weight, like)
        return equations.rough_solve(start, self._spectrum(like), stop_early=stop_early)

    def weighted_signal_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        if not runs_eagerly():
            return super().weighted_signal_solve(mu, weight, like)
        tol = math.sqrt(torch.finfo(like.dtype).eps) / 3
        equations, check = self._equations(mu, weight, like), self._adapter().change_detector()
        return equations.accurate_solve(self._spectrum(like), tol, check)

    def _spectrum(self, like: Tensor) -> Tensor | None:
        """Return the preconditioner's spectrum. If training makes it stale, only speed suffers."""
        key, adapter = (like.shape, like.dtype, like.device), self._adapter()
        if self._kept is None or self._kept[0] != key or not adapter.has_tensors(self._kept[1]):
            self._kept = key, adapter.tensors(), circulant_spectrum(self._gram(like), like)
        return self._kept[2]

    def _gram(self, like: Tensor) -> LinearMap:
        return lambda signal: self.adjoint_like(self(signal), like)

    def _adapter(self) -> ForeignMap:
        if self._map.physics is not self.physics:
            self._map, self._kept = ForeignMap(self.physics), None
        return self._map
