"""What a network needs from a measurement."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from deepadmm.measurements.constants import matched
from deepadmm.measurements.refinement import NormalEquations, SignalSolve
from deepadmm.solver.checks import positive_number
from deepadmm.solver.modules import is_hooked, is_newer, runs
from deepadmm.solver.tensors import LinearMap
from deepadmm.solver.transforms import transposed


class Measurement(nn.Module, ABC):
    """A linear map W with ``W z₀ = s``, or the term ``weight/2 ‖W z₀ − s‖²`` for noisy data.

    A subclass gives ``forward`` and ``adjoint``, and is then solved by conjugate gradients unless
    it also overrides ``normal_inverse``. W is what calling the module does, hooks included.
    """

    # The methods that a closed form was derived from.
    _closed_form_of: ClassVar[tuple[Callable[..., Any], ...]] = ()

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
        if not self.closed_form_holds():
            return self._equations(mu, weight, like).invert
        solve = self._closed_solve(mu, weight, like)
        return lambda signal: solve(signal / mu, torch.zeros_like(self(signal)))

    @property
    def needs_signal_dual(self) -> bool:
        """Whether ``W z₀ = s`` is a constraint, which the dual u₀ enforces."""
        return self.weight is None

    def closed_form_holds(self) -> bool:
        """Whether this is one of the library's maps, with no hook and no method replaced."""
        methods = type(self)._closed_form_of
        return bool(methods) and runs(self, *methods) and not is_hooked(self)

    def adjoint_like(self, data: Tensor, like: Tensor) -> Tensor:
        """``Wᴴ data`` with the dtype of ``like``: a real signal sees the real part."""
        signal = self.adjoint(data)
        signal = (signal if like.is_complex() else signal.real).to(like.dtype)
        if is_hooked(self) or is_newer(self, "forward", than="adjoint"):
            return transposed(self, signal, data, otherwise=signal)
        return signal

    def placed_like(self, data: Tensor) -> Self:
        """This measurement for one pass, with its tensors on the device and at the precision."""
        if torch.compiler.is_compiling() or not self.closed_form_holds():
            return self
        # A subclass may keep state of its own, which a copy would take with it.
        if not type(self).__module__.startswith(f"{__package__}."):
            return self
        placed = {id(buffer): matched(buffer, data) for buffer in self.buffers()}
        if all(id(tensor) == source for source, tensor in placed.items()):
            return self
        return copy.deepcopy(self, {**placed, **{id(p): p for p in self.parameters()}})

    def prepare_signal_solve(self, mu: Tensor, rho: Tensor, like: Tensor) -> SignalSolve:
        """``(fit, data) ↦ argmin_z μ/2 ‖z − fit‖² + w/2 ‖Wz − data‖²``; w is the weight, or ρ."""
        weight = rho if self.weight is None else rho.new_full((), self.weight)
        return self.weighted_signal_solve(mu, weight, like)

    def weighted_signal_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """The same for a given w: a scalar, or one for each sample."""
        inherited = runs(self, Measurement.normal_inverse)
        if inherited and self.closed_form_holds():
            return self._closed_solve(mu, weight, like)
        equations = self._equations(mu, weight, like)
        if inherited or is_newer(self, "forward", than="normal_inverse"):
            return equations.by_corrections(equations.invert)
        return equations.by_inverse(self.normal_inverse(mu, weight, like), like, self.weight or 1)

    def _equations(self, mu: Tensor, weight: Tensor, like: Tensor) -> NormalEquations:
        return NormalEquations(self, lambda data: self.adjoint_like(data, like), mu, weight)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """``prepare_signal_solve`` for the map of ``_closed_form_of``."""
        raise NotImplementedError


def require_broadcast(name: str, values: Tensor, data: Tensor, *, own_axes: int = 0) -> None:
    """Axes line up from the end, and the last ``own_axes`` may have any size."""
    axes = range(-min(values.ndim, data.ndim), -own_axes)
    # Not "in", which torch.compile traces as false for a dynamic size.
    misfits = [i for i in axes if values.shape[i] != data.shape[i] and values.shape[i] != 1]
    like_batch = 1 < values.ndim == data.ndim - 1 and 1 < len(values) == len(data)
    remedy = f"For one {name} for each sample, pass {name}[:, None]"
    if misfits or values.ndim > data.ndim:
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} does not fit a signal of shape "
            f"{tuple(data.shape)}" + (f". {remedy}" if like_batch else "")
        )
    if like_batch and data.ndim > 3 and not torch.compiler.is_compiling():
        warnings.warn(
            f"The {name}'s first axis is taken for the channels, and the batch is as long. "
            f"{remedy}; for one for each channel, {name}[None].",
            stacklevel=1,
        )
