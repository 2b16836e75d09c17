"""The fused recurrence under a ``Context``, with the work on the codes done by the kernel."""

import math
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from deepadmm.backends.base import ForwardPass
from deepadmm.backends.native.arrays import empty_tensor, padded_to
from deepadmm.backends.native.context_step import ContextStep, Layout
from deepadmm.backends.native.filters import MAX_CHANNELS
from deepadmm.backends.native.library import Kernel
from deepadmm.backends.native.ridge import NativeRidge
from deepadmm.backends.recurrence import Iterate
from deepadmm.dictionaries import ConvDictionary
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.layers import ADMMState
from deepadmm.layers.z_update import penalty_of
from deepadmm.penalties.context import Context

# Beyond this many taps, products with patches cost more than PyTorch's FFTs of the code maps.
_MAX_TAPS = 1024


def obstacle(task: ForwardPass) -> str | None:
    """Return the reason why the kernel cannot run these iterations under a ``Context``, if any."""
    if len(task.start.codes) > 1 or task.observation.weights:
        return "under a Context, it needs one layer and no weights"
    for dictionary in {stage.dictionaries[0] for stage in task.stages}:
        if not isinstance(dictionary, ConvDictionary) or len(dictionary.kernel_size) != 2:
            return "under a Context, it needs 2-D filters"
        if not dictionary.closed_form_holds():
            return "the dictionary has a hook or an overridden method"
        if dictionary.code_redundancy() < 1:
            return "it needs at least as many filters as channels times strides"
        if (channels := dictionary.channels * math.prod(dictionary.stride)) > MAX_CHANNELS:
            limit = f"at most {MAX_CHANNELS} channels times strides"
            return f"it takes {limit}, and the dictionary has {channels}"
        if (taps := dictionary.atoms()[0].numel()) > _MAX_TAPS:
            return f"under a Context, it takes at most {_MAX_TAPS} taps, and a filter has {taps}"
    contexts = [cast(Context, penalty_of(stage.z_updates[0])) for stage in task.stages]
    if not all(each.has_own_convolutions() for each in set(contexts)):
        return "a convolution of the Context has a hook or is replaced"
    return None if len({each.width for each in contexts}) == 1 else "the Contexts' widths differ"


class NativeIterate(Iterate):
    """The kernel returns D̄z, so only tensors of the signal's size pass through PyTorch.

    It needs whole SIMD vectors of atoms and of maps. The extra ones have zero weights, and
    stay zero. z, w and the penalty's state are views that leave them out.
    """

    def __init__(self, kernel: Kernel, task: ForwardPass, state: ADMMState) -> None:
        super().__init__(task, state)
        self.kernel, self.lanes = kernel, kernel("vector_bytes") // self.dtype.itemsize
        self.kept = task.kept
        self._solver: NativeRidge | None = None
        self._shared: list[Tensor] = []
        self._packed: tuple[Tensor, Tensor] | None = None

    def advance(self, signal: Tensor) -> Tensor:
        if self._packed is None or self._packed[0] is not signal:
            self._packed = signal, self.ridge.operator.pack(signal).movedim(1, -1).contiguous()
        multiplier, _ = self._advance(packed := self._packed[1])
        return packed.addcmul(multiplier, self.ridge.rho / self.now.alpha, value=-1).movedim(-1, 1)

    def advance_to_fit(self, signal: Tensor) -> Tensor:
        solver = self._current_solver()
        fit = solver.unpack(self._advance(solver.pack(signal))[1])
        return fit.clone() if self.ridge.smooth is None else fit + solver.smooth_part(signal - fit)

    def _current_solver(self) -> NativeRidge:
        if self._solver is None or self._solver.ridge is not self.ridge:
            make = partial(NativeRidge, self.kernel, self.ridge)
            self._solver = make() if self.kept is None else self.kept.once(self.ridge, make)
        return self._solver

    def _advance(self, packed: Tensor) -> tuple[Tensor, Tensor]:
        """Run one iteration. Return the multiplier and D̄z, with their channels last."""
        mix, fits = None, cast("list[Tensor | None]", [None, None])
        if self.w is not None:
            mix = self.now.mix[..., None]
            mix = mix if self.factor is None else mix * self.factor
            mix = mix.to(self.dtype).expand(2, 2, len(packed)).contiguous()
            known = self.fits or map(self.ridge.operator.synthesise, (self.z, self.w))
            fits = [each.movedim(1, -1).contiguous() for each in known]
        multiplier, fit_w = self._current_solver().step(packed, fits, mix, self.now.alpha)
        fit_z = self._step(multiplier, None if mix is None else mix[:, 1])
        self.fits = fit_z.movedim(-1, 1), fit_w.movedim(-1, 1)
        return multiplier, fit_z

    def _step(self, multiplier: Tensor, mix: Tensor | None) -> Tensor:
        """Set z, w and the penalty's state, and return D̄z."""
        context = cast(Context, penalty_of(self.now.stage.z_updates[0]))
        filters = cast(PolyphaseOperator, self.ridge.operator).filters
        atoms, width = len(filters), context.width
        whole_atoms, whole_width = (count + -count % self.lanes for count in (atoms, width))
        layout = Layout(
            self.kernel,
            len(multiplier),
            multiplier.shape[1:3],
            (whole_atoms, *filters.shape[1:]),
            whole_width,
            [cast(int, each.dilation) for each in context.spread],
            context.nonnegative,
        )
        state = self.z, self.w, self.memory if context.remembers else None
        tensors = [multiplier, *(None if each is None else each.movedim(1, -1) for each in state)]
        tensors += [mix, filters, *self._weights(context)]
        pairs = zip(tensors, layout.input_shapes(), strict=True)
        inputs = [None if v is None else padded_to(v, shape).contiguous() for v, shape in pairs]
        run = ContextStep.apply if torch.is_grad_enabled() else self._in_place
        z, w, fit, maps = run(layout, *inputs)
        self.z, self.w, self.memory = map(_unpadded, (z, w, maps), (atoms, atoms, width))
        return cast(Tensor, fit)

    def _weights(self, context: Context) -> list[Tensor]:
        assert self.now.scales is not None
        gains, slopes, usual = self.now.scales
        gather, scatter = context.gather, context.scatter
        spread: list[Any] = [part for each in context.spread for part in (each.weight, each.bias)]
        pointwise = [gather.weight * gains, gather.bias, scatter.weight, scatter.bias]
        return [*pointwise, slopes, usual, *spread]

    def _in_place(self, layout: Layout, *inputs: Any) -> tuple[Tensor, ...]:
        """Run without gradients, in four buffers that all the iterations share."""
        if not self._shared:
            shapes = layout.code, layout.code, layout.maps, layout.maps
            self._shared = [empty_tensor(shape, self.dtype) for shape in shapes]
        z, w, *pair = self._shared
        maps = [pair[level % 2] for level in range(len(layout.dilations) + 1)]
        fit = empty_tensor(layout.signal, self.dtype)
        layout.call("context_forward", self.dtype, [*inputs, z, w, fit, *maps])
        return z, w, fit, maps[-1]


def _unpadded(values: Tensor, channels: int) -> Tensor:
    return (values if values.shape[-1] == channels else values[..., :channels]).movedim(-1, 1)
