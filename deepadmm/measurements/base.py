"""What a network needs from a measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from deepadmm.solver.checks import positive_number
from deepadmm.solver.tensors import LinearMap, conjugate_gradients, per_sample

SignalSolve = Callable[[Tensor, Tensor], Tensor]


class Measurement(nn.Module, ABC):
    """A linear map W with ``W z₀ = s``, or the term ``weight/2 ‖W z₀ − s‖²`` for noisy data.

    A subclass gives ``forward`` and ``adjoint``, and is then solved by conjugate gradients unless
    it also overrides ``normal_inverse``.
    """

    def __init__(self, *, weight: float | None = None) -> None:
        super().__init__()
        self.weight = None if weight is None else positive_number("weight", weight)

    @abstractmethod
    def forward(self, signal: Tensor) -> Tensor:
        """``W signal``."""

    @abstractmethod
    def adjoint(self, data: Tensor) -> Tensor:
        """``Wᴴ data``, with the signal's shape."""

    def observed(self, data: Tensor) -> Tensor:
        """Check the shape of ``data``, and set the entries that W never produces to zero."""
        return data

    def normal_inverse(self, mu: Tensor, weight: Tensor, like: Tensor) -> LinearMap:
        """``(μI + weight · WᴴW)⁻¹`` on signals like ``like``; its real part for real ones.

        ``mu`` is a scalar. ``weight`` is a scalar or has one value for each sample.
        """

        def normal(signal: Tensor) -> Tensor:
            return mu * signal + per_sample(weight, signal) * self._back(self(signal), signal)

        return lambda signal: conjugate_gradients(normal, signal)

    @property
    def _has_dual(self) -> bool:
        return self.weight is None

    def _back(self, data: Tensor, like: Tensor) -> Tensor:
        """The adjoint on the space of ``like``: a real signal sees the real part."""
        signal = self.adjoint(data)
        return (signal if like.is_complex() else signal.real).to(like.dtype)

    def _signal_solve(self, mu: Tensor, rho: Tensor, like: Tensor) -> SignalSolve:
        """``(fit, data) ↦ argmin_z μ/2 ‖z − fit‖² + w/2 ‖Wz − data‖²``; w is the weight, or ρ."""
        weight = rho if self.weight is None else rho.new_full((), self.weight)
        inverse = self.normal_inverse(mu, weight, like)
        return lambda fit, data: inverse(mu * fit + per_sample(weight, fit) * self._back(data, fit))


def matched(values: Tensor, like: Tensor) -> Tensor:
    """``values`` on the device and at the precision of ``like``, still real or complex."""
    smallest = torch.cfloat if values.is_complex() else torch.float32
    return values.to(like.device, torch.promote_types(like.real.dtype, smallest))


def require_broadcast(name: str, values: Tensor, data: Tensor) -> None:
    pairs = zip(values.shape[::-1], data.shape[::-1], strict=False)
    if values.ndim > data.ndim or any(ours not in (1, theirs) for ours, theirs in pairs):
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} does not fit "
            f"a signal of shape {tuple(data.shape)}"
        )
