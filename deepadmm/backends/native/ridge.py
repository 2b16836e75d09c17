"""The signal's part of one iteration under a ``Context``, with its gradient.

The C++ is in ``kernel/ridge_step.h`` and ``kernel/ridge.h``.
"""

import ctypes
import weakref
from collections import defaultdict, deque
from collections.abc import Sequence
from ctypes import c_double, c_void_p
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from deepadmm.backends.native.arrays import address, channels_last, empty_tensor
from deepadmm.backends.native.filters import geometry_of
from deepadmm.backends.native.gradients import needs_reference, reference_gradients
from deepadmm.backends.native.library import Kernel, RidgeTensors
from deepadmm.dictionaries.filters.gram import autocorrelation
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Ridge
from deepadmm.dictionaries.smooth import high_pass

# A smaller batch does not pay for waking another thread.
_ENTRIES_PER_THREAD = 2**14


class NativeRidge:
    """The kernel's form of a ``Ridge``. Packed signals are contiguous with their channels last."""

    def __init__(self, kernel: Kernel, ridge: Ridge) -> None:
        self.kernel, self.ridge = kernel, ridge
        self.operator = operator = cast(PolyphaseOperator, ridge.operator)
        self.lags = autocorrelation(operator.filters).transpose(0, 1).contiguous()
        self.shape = *operator.code_size, len(self.lags)
        sizes = operator.code_size, operator.stride
        self.solvers = _Solvers(kernel, operator.filters, *sizes, ridge.rho, ridge.smooth)

    def step(
        self, signal: Tensor, fits: Sequence[Tensor | None], mix: Tensor | None, alpha: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return m and the new D̄w, as ``reference`` defines them. ``fits`` holds D̄z and D̄w."""
        ridge, filters = self.ridge, self.operator.whole_filters
        inputs = signal, *fits, mix, alpha, ridge.rho, ridge.smooth, self.lags, filters
        return cast("tuple[Tensor, Tensor]", _RidgeStep.apply(self, *inputs))

    def reference(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        """Compute the step in plain PyTorch. ``mix`` is (2, 2, batch), or None at the start.

        With ``G = D̄D̄ᵀ``, and the high-pass filter H of a smooth part or the identity::

            m  = α (ρH⁻¹ + G)⁻¹ (s − mix₀₀·D̄z − mix₁₀·D̄w)
            D̄w ← mix₀₁·D̄z + mix₁₁·D̄w + Gm
        """
        signal, old_z, old_w, mix, alpha, rho, smooth, _, filters = inputs
        operator = PolyphaseOperator(filters, self.operator.stride, self.operator.code_size)
        prior = kept = 0
        if mix is not None:
            of_z, of_w = mix[..., None, None, None]
            prior, kept = of_z * old_z + of_w * old_w
        multiplier = alpha * Ridge(operator, rho, smooth).inverse((signal - prior).movedim(-1, 1))
        return multiplier.movedim(1, -1), kept + operator.gram(multiplier).movedim(1, -1)

    def shapes(self, batch: int) -> list[Sequence[int]]:
        """Return the shapes of the fields of ``RidgeTensors``."""
        signal = batch, *self.shape
        return [signal, signal, signal, (2, 2, batch), (), (), (), self.lags.shape, signal, signal]

    def call(self, tensors: Sequence[Any], gradients: Sequence[Any] | None = None) -> None:
        shapes, dtypes = self.shapes(len(tensors[0])), [self.lags.dtype] * len(tensors)
        structures = [
            None if group is None else RidgeTensors(*map(address, group, shapes, dtypes))
            for group in (tensors, gradients)
        ]
        self.solvers.call("run_ridge_step", tensors[0], *structures)

    def pack(self, signal: Tensor) -> Tensor:
        """One gather is faster than the operator's several copies, if it is repeated."""
        return signal.flatten(1).index_select(1, self._orders[0]).view(-1, *self.shape)

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.flatten(1).index_select(1, self._orders[1]).view(-1, *self._whole_shape)

    def smooth_part(self, residual: Tensor) -> Tensor:
        """Return ``(I − H) residual`` for an unpacked signal."""
        inputs = residual.contiguous(), self.ridge.smooth
        return cast(Tensor, _SmoothPart.apply(self._high_pass, *inputs))

    @cached_property
    def _whole_shape(self) -> tuple[int, ...]:
        sizes = zip(self.operator.code_size, self.operator.stride, strict=True)
        return self.operator.whole_filters.shape[1], *(count * step for count, step in sizes)

    @cached_property
    def _orders(self) -> tuple[Tensor, Tensor]:
        index, operator = torch.arange(torch.Size(self.shape).numel(), device="cpu"), self.operator
        packing = operator.pack(index.view(1, *self._whole_shape)).movedim(1, -1)
        unpacking = operator.unpack(index.view(1, *self.shape).movedim(-1, 1))
        return packing.flatten(), unpacking.flatten()

    @cached_property
    def _high_pass(self) -> "_Solvers":
        """H is the ridge solve of one channel with ρ = 1 and a filter of zero."""
        zero, size = self.lags.new_zeros(1, 1, 1, 1), self._whole_shape[1:]
        return _Solvers(self.kernel, zero, size, (1, 1), zero + 1, self.ridge.smooth)


class _Solvers:
    """The C++ solvers of one ridge system. Calls that overlap in time each get their own."""

    def __init__(
        self,
        kernel: Kernel,
        filters: Tensor,
        size: Sequence[int],
        stride: Sequence[int],
        rho: Tensor,
        smooth: Tensor | None,
    ) -> None:
        self._kernel, self._is_double = kernel, filters.dtype == torch.float64
        self._filters, self._size = channels_last(filters), tuple(size)
        self._geometry = geometry_of(self._filters, size, phases=stride)
        self._scalars = [c_double(0 if each is None else each.item()) for each in (rho, smooth)]
        self._idle: dict[int, deque[c_void_p]] = defaultdict(deque)

    def call(self, name: str, signals: Tensor, *arguments: object) -> None:
        """Call the kernel with a solver, for a batch like ``signals``."""
        threads = min(torch.get_num_threads(), signals.numel() // _ENTRIES_PER_THREAD + 1)
        try:
            solver = self._idle[threads].pop()
        except IndexError:
            solver, filters = c_void_p(), c_void_p(self._filters.ctypes.data)
            system = self._is_double, self._geometry, filters, *self._scalars, threads
            self._kernel("make_ridge", ctypes.pointer(solver), *system)
            weakref.finalize(self, self._kernel, "free_ridge", solver, self._is_double)
        self._kernel(name, solver, self._is_double, len(signals), *arguments)
        self._idle[threads].append(solver)

    def solve_planes(self, signals: Tensor) -> Tensor:
        """Solve a system of one channel for each plane of (batch, channels, H, W)."""
        dtype = torch.float64 if self._is_double else torch.float32
        shape = *signals.shape[:2], *self._size
        result = empty_tensor(shape, dtype)
        places = (c_void_p(address(each, shape, dtype)) for each in (signals, result))
        self.call("solve_ridge", signals.flatten(0, 1), *places)
        return result


class _RidgeStep(torch.autograd.Function):
    """The filters get their gradient through ``lags``, except in the reference."""

    @staticmethod
    def forward(ctx: Any, ridge: NativeRidge, *inputs: Any) -> tuple[Tensor, ...]:
        outputs = [empty_tensor(inputs[0].shape, inputs[0].dtype) for _ in range(2)]
        ridge.call([*inputs[:-1], *outputs])
        ctx.ridge = ridge
        ctx.save_for_backward(*inputs, *outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        ridge, (*inputs, multiplier, fit) = ctx.ridge, ctx.saved_tensors
        if needs_reference(gradients):
            return None, *reference_gradients(ridge.reference, inputs, gradients)
        found = [empty_tensor(shape, fit.dtype) for shape in ridge.shapes(len(fit))[:-2]]
        given = [each.contiguous() for each in gradients]
        ridge.call([*inputs[:-1], multiplier, fit], [*found, *given])
        pairs = zip(found, ctx.needs_input_grad[1:-1], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs), None


class _SmoothPart(torch.autograd.Function):
    """``c = (I − H) r``. The derivative of H with respect to γ is ``H (I − H) / γ``."""

    @staticmethod
    def forward(ctx: Any, solvers: _Solvers, residual: Tensor, smooth: Tensor) -> Tensor:
        detail = solvers.solve_planes(residual)
        part = torch.sub(residual, detail, out=detail)
        ctx.solvers = solvers
        ctx.save_for_backward(residual, smooth, part)
        return part

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, part = ctx.saved_tensors
        if needs_reference([gradient]):
            return None, *reference_gradients(_smooth_part, inputs, [gradient])
        detail = ctx.solvers.solve_planes(gradient.contiguous())
        by_smooth = (detail * part).sum() / -inputs[1]
        return None, torch.sub(gradient, detail, out=detail), by_smooth


def _smooth_part(residual: Tensor, smooth: Tensor) -> tuple[Tensor]:
    return (residual - high_pass(residual, smooth),)
