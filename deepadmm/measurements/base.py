"""What a network needs from a measurement."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from deepadmm.measurements.constants import matched
from deepadmm.measurements.losses import LOSSES, Ball, Equality, Loss
from deepadmm.measurements.refinement import NormalEquations, SignalSolve
from deepadmm.measurements.warm_start import rough_solve
from deepadmm.utils.checks import one_of, per_sample_numbers, readable_now
from deepadmm.utils.func_transforms import transposed
from deepadmm.utils.hooks import is_hooked, is_newer, runs
from deepadmm.utils.tensors import LinearMap

# A number, or one for each sample.
Amount = float | Tensor | None


class Sampled(NamedTuple):
    """``W = PA``, where P keeps some entries and only A has a closed form.

    ``whole`` is A, ``sample`` is P and ``spread`` is Pᵀ. ``solve(mu, weight)`` is A's update of z₀.
    """

    whole: LinearMap
    solve: Callable[[Tensor, Tensor], SignalSolve]
    sample: LinearMap
    spread: LinearMap


class Measurement(nn.Module, ABC):
    """A linear map W, and a data term on ``y = Wz₀``. With no arguments, that is ``y = s``.

    Args:
        weight: μ₀, for noisy data: a number, or (batch,).
        loss: With a weight, "l2" is ``μ₀/2 ‖y − s‖²``, "l1" is ``μ₀ ‖y − s‖₁`` and "poisson" is
            ``μ₀ Σ (y − s log y)``.
        radius: ε in ``‖y − s‖₂ ≤ ε``, in place of a weight: a number, or (batch,).

    A subclass gives ``forward`` and ``adjoint``, and is then solved by conjugate gradients unless
    it also overrides ``normal_inverse``. W is what calling the module does, hooks included.
    """

    # The methods that a closed form was derived from.
    _closed_form_of: ClassVar[tuple[Callable[..., Any], ...]] = ()

    weight: Amount
    # Not "loss" and "radius", which a subclass may have for something else.
    data_loss = "l2"

    def __init__(self, *, weight: Amount = None, loss: str = "l2", radius: Amount = None) -> None:
        super().__init__()
        self.data_loss = one_of("loss", loss, LOSSES)
        if radius is not None and (weight is not None or loss != "l2"):
            other = "a weight" if loss == "l2" else f"loss={loss!r}"
            raise ValueError(f"radius is a constraint on the ℓ2 error, and cannot go with {other}")
        if weight is None and loss != "l2":
            raise ValueError(f"loss={loss!r} needs a weight: without one, Wz₀ = s holds exactly")
        self._keep("weight", weight, zero=False)
        self._keep("data_radius", radius, zero=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "data_radius"):  # pickled by the first release
            self.data_radius: Amount = None

    def _keep(self, name: str, value: Amount, zero: bool) -> None:
        if value is not None:
            value = per_sample_numbers(name.removeprefix("data_"), value, zero=zero)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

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
        if self.is_sampled or not self.closed_form_holds():
            return self._equations(mu, weight, like).invert
        solve = self._closed_solve(mu, weight, like)
        return lambda signal: solve(signal / mu, torch.zeros_like(self(signal)))

    @property
    def needs_signal_dual(self) -> bool:
        """Whether ``y = Wz₀`` is split off, with the dual u₀. Only a squared loss needs none."""
        return self.weight is None or self.data_loss != "l2" or self.is_sampled

    @property
    def is_sampled(self) -> bool:
        """Whether the update of z₀ goes through ``sampled_form``."""
        return False

    @property
    def is_iterative(self) -> bool:
        """Whether ``solve`` should use ``rough_signal_solve``."""
        return False

    def sampled_form(self, like: Tensor) -> Sampled:
        """For signals like ``like``, if ``is_sampled``."""
        raise NotImplementedError

    def rough_signal_solve(
        self, mu: Tensor, weight: Tensor, like: Tensor, start: Tensor, *, stop_early: bool = True
    ) -> SignalSolve:
        """``weighted_signal_solve`` in a few steps: from ``start``, then from its last answer.

        Without ``stop_early`` it takes a fixed number of steps, and reads no residual.
        """
        return rough_solve(self._equations(mu, weight, like), start, stop_early=stop_early)

    def starting_signal(self, data: Tensor, like: Tensor) -> Tensor:
        """The z₀ that the fixed iterations start from, with the dtype of ``like``."""
        return self.adjoint_like(data, like)

    def loss_on(self, data: Tensor) -> Loss:
        """The data term, for this data."""
        if isinstance(self.data_radius, Tensor) or self.data_radius:
            return Ball(data, _as_tensor(self.data_radius, data))
        if self.weight is None:
            return Equality(data, _as_tensor(0.0, data))
        return LOSSES[self.data_loss](data, _as_tensor(self.weight, data))

    def check_data_term(self, data: Tensor, *, wait: bool = False) -> None:
        """Raise if it has no meaning for ``data``. With ``wait``, even a GPU's values are read."""
        for name, amount in (("weight", self.weight), ("radius", self.data_radius)):
            if isinstance(amount, Tensor) and amount.ndim and amount.shape[0] != data.shape[0]:
                raise ValueError(
                    f"{name} has {amount.shape[0]} values, and there are {data.shape[0]} samples"
                )
        if self.data_loss == "poisson" and data.is_complex():
            raise ValueError("loss='poisson' needs real counts, and this data is complex")
        if self.data_loss == "poisson" and (wait or readable_now(data)) and (data < 0).any():
            raise ValueError(
                f"loss='poisson' needs counts, and the signal has a negative one: {data.min():.3g}"
            )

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
        """``(fit, data) ↦ argmin_z μ/2 ‖z − fit‖² + w/2 ‖Wz − data‖²``.

        w is the weight of a squared loss, and otherwise ρ. If ``is_sampled``, A stands for W.
        """
        if self.is_sampled:
            return self.sampled_form(like).solve(mu, rho)
        is_split = self.weight is None or self.data_loss != "l2"
        return self.weighted_signal_solve(
            mu, rho if is_split else _as_tensor(self.weight, rho), like
        )

    def weighted_signal_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """The same for a given w: a scalar, or one for each sample."""
        inherited = runs(self, Measurement.normal_inverse)
        if inherited and self.closed_form_holds() and not self.is_sampled:
            return self._closed_solve(mu, weight, like)
        equations = self._equations(mu, weight, like)
        if inherited or is_newer(self, "forward", than="normal_inverse"):
            return equations.by_corrections(equations.invert)
        nominal = math.inf if isinstance(self.weight, Tensor) else self.weight or 1
        return equations.by_inverse(self.normal_inverse(mu, weight, like), like, nominal)

    def _equations(self, mu: Tensor, weight: Tensor, like: Tensor) -> NormalEquations:
        return NormalEquations(self, lambda data: self.adjoint_like(data, like), mu, weight)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """``prepare_signal_solve`` for the map of ``_closed_form_of``."""
        raise NotImplementedError


def _as_tensor(amount: Any, like: Tensor) -> Tensor:
    real = like.real
    return amount.to(real) if isinstance(amount, Tensor) else real.new_full((), amount)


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
