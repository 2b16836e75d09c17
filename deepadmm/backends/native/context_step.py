"""The code's part of one iteration under a ``Context``, with its gradient: ``kernel/context.h``."""

import ctypes
import math
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import address, empty_tensor
from deepadmm.backends.native.gradients import needs_reference, reference_gradients
from deepadmm.backends.native.library import Kernel
from deepadmm.dictionaries.filters.convolution import SpectralConvolution
from deepadmm.penalties.prox import shrink

# In multiplications. Less work than this does not pay for waking another thread.
_WORK_PER_THREAD = 2**22


class Layout(NamedTuple):
    """The sizes of one call. ``filters`` is (atoms, channels, *kernel), and ``size`` is (H, W)."""

    kernel: Kernel
    batch: int
    size: Sequence[int]
    filters: Sequence[int]
    width: int
    dilations: Sequence[int]
    one_sided: bool

    @property
    def signal(self) -> tuple[int, ...]:
        return self.batch, *self.size, self.filters[1]

    @property
    def code(self) -> tuple[int, ...]:
        return self.batch, *self.size, self.filters[0]

    @property
    def maps(self) -> tuple[int, ...]:
        return self.batch, *self.size, self.width

    def input_shapes(self) -> list[Sequence[int]]:
        """Return the shapes of the arguments of ``reference``, in their order."""
        atoms, width = self.filters[0], self.width
        state = [self.signal, self.code, self.code, self.maps, (2, self.batch), self.filters]
        pointwise = [(width, atoms, 1, 1), (width,), (atoms, width, 1, 1), (atoms,)]
        spread = [(width, width, 3, 3), (width,)] * len(self.dilations)
        return [*state, *pointwise, (atoms, 1, 1), (atoms, 1, 1), *spread]

    def call(self, name: str, dtype: torch.dtype, *groups: Sequence[Tensor | None]) -> None:
        """Call the kernel. Each group holds the inputs, then z, w and Dz, and then some maps."""
        atoms, channels, *kernel = self.filters
        one = (1, 1, 1)
        geometry = library.Geometry((1, *self.size), (1, *kernel), one, (), one, channels, atoms)
        work = self.batch * math.prod(self.size) * (math.prod(self.filters) + atoms * self.width)
        threads = min(torch.get_num_threads(), math.ceil(work / _WORK_PER_THREAD))
        depth = len(self.dilations)
        sizes = self.batch, self.width, depth, self.one_sided, threads
        layout = library.ContextLayout(geometry, *sizes, (c_int64 * depth)(*self.dilations))
        structures = [self._structure(group, dtype) for group in groups]
        self.kernel(name, dtype == torch.float64, layout, *structures)

    def _structure(self, tensors: Sequence[Tensor | None], dtype: torch.dtype) -> ctypes.Structure:
        shapes = [*self.input_shapes(), self.code, self.code, self.signal]
        outputs = len(shapes) - 3
        spread = outputs - 2 * len(self.dilations)
        shapes += [self.maps] * (len(tensors) - len(shapes))
        places = [address(*pair, dtype) for pair in zip(tensors, shapes, strict=True)]
        weights, maps = places[spread:outputs], places[outputs + 3 :]
        return library.ContextTensors(
            *places[:spread],
            (c_void_p * len(weights))(*weights),
            *places[outputs : outputs + 3],
            (c_void_p * len(maps))(*maps),
        )


def reference(layout: Layout, *inputs: Any) -> tuple[Tensor, ...]:
    """Return z, w, Dz and h in plain PyTorch, which can differentiate them any number of times.

    Signals, codes and maps have their channels last. z₀, w₀ and ``mix`` are None at the start.
    """
    multiplier, old_z, old_w, old_maps, mix, filters, *weights = inputs
    gather, gather_bias, scatter, scatter_bias, slopes, usual, *spread = weights
    convolution = SpectralConvolution(filters, layout.size)
    w = convolution.analyse(multiplier.movedim(-1, 1))
    if mix is not None:
        a, b = mix[..., None, None, None]
        w = w + (a * old_z + b * old_w).movedim(-1, 1)
    maps = F.conv2d(w.abs(), gather, gather_bias)
    maps = maps if old_maps is None else maps + old_maps.movedim(-1, 1)
    for weight, bias, dilation in zip(spread[::2], spread[1::2], layout.dilations, strict=True):
        maps = maps + F.conv2d(maps.relu(), weight, bias, 1, dilation, dilation)
    gate = F.conv2d(maps.relu(), scatter, scatter_bias) + slopes * w.abs()
    z = shrink(w, usual * F.softplus(gate), layout.one_sided)
    return tuple(each.movedim(1, -1) for each in (z, w, convolution.synthesise(z), maps))


class ContextStep(torch.autograd.Function):
    """The same function as ``reference``, on contiguous tensors. Both passes run in the kernel."""

    @staticmethod
    def forward(ctx: Any, layout: Layout, *inputs: Any) -> tuple[Tensor, ...]:
        dtype = inputs[0].dtype
        shapes = (
            layout.code,
            layout.code,
            layout.signal,
            *[layout.maps] * (len(layout.dilations) + 1),
        )
        outputs = [empty_tensor(shape, dtype) for shape in shapes]
        layout.call("context_forward", dtype, [*inputs, *outputs])
        ctx.layout, ctx.inputs = layout, len(inputs)
        ctx.save_for_backward(*inputs, *outputs[:2], None, *outputs[3:])
        ctx.set_materialize_grads(False)
        return *outputs[:3], outputs[-1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        layout, saved = ctx.layout, ctx.saved_tensors
        inputs, dtype = saved[: ctx.inputs], saved[0].dtype
        if needs_reference(gradients):
            return None, *reference_gradients(partial(reference, layout), inputs, gradients)
        # The gradients of w₀ and h₀ are needed as scratch memory, even at the first iteration.
        found = [
            None if given is None and index not in (2, 3) else empty_tensor(shape, dtype)
            for index, (given, shape) in enumerate(zip(inputs, layout.input_shapes(), strict=True))
        ]
        results = [*found, *_contiguous(gradients), empty_tensor(layout.maps, dtype)]
        layout.call("context_backward", dtype, _contiguous(saved), results)
        pairs = zip(found, ctx.needs_input_grad[1:], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs)


def _contiguous(tensors: Sequence[Tensor | None]) -> list[Tensor | None]:
    return [None if each is None else each.contiguous() for each in tensors]
