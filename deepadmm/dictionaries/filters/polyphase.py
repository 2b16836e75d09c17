"""A strided convolution, computed as a stride-1 convolution on polyphase channels."""

import math
from collections.abc import Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.dictionaries.filters import slabs
from deepadmm.dictionaries.filters.convolution import (
    LANES,
    DirectConvolution,
    SpectralConvolution,
    fastest_convolution,
)
from deepadmm.dictionaries.filters.gram import FrequencyGram, SmoothSystem
from deepadmm.dictionaries.filters.small_grid import SmallGridConvolution, saves_work
from deepadmm.dictionaries.filters.wide import WideConvolution
from deepadmm.dictionaries.operator import Lazy, Operator
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import LinearMap


class PolyphaseOperator(Operator):
    """The operator of a filter bank. Packed signals are (batch, channels · ∏stride, *code_size).

    Packing also moves the filters' origin to their first tap, which keeps the polyphase filters as
    short as possible.
    """

    def __init__(self, filters: Tensor, stride: Sequence[int], code_size: Sequence[int]) -> None:
        kernel = filters.shape[2:]
        self.stride, self.code_size = tuple(stride), tuple(code_size)
        self.origin = [(taps - 1) // 2 for taps in kernel]
        self.axes = list(range(2, filters.ndim))
        self.whole_filters, self.filters = filters, self.pack_filters(filters)
        self.atom_size = math.prod(self.filters.shape[1:])
        self.overcomplete = self.filters.shape[0] >= self.filters.shape[1]
        self.convolution = fastest_convolution(self.filters, self.code_size)
        self._gram = gram = Lazy(partial(_smaller_gram, self.filters, self.code_size))
        self._gram_product = Lazy(lambda: gram().product())
        split = partial(_split_phases, stride=self.stride)
        self._smooth = SmoothSystem(self.filters, self.stride, self.code_size, split)
        self._wide = None
        if not isinstance(self.convolution, SpectralConvolution) and filters.shape[1] >= LANES:
            self._wide = WideConvolution(filters, self.filters, stride, self.origin)
        self._small_grid = Lazy(
            partial(SmallGridConvolution, filters, stride, self.origin, code_size)
        )

    def synthesise(self, code: Tensor) -> Tensor:
        if isinstance(self.convolution, DirectConvolution) and slabs.is_large(code):
            return slabs.synthesise(self.convolution, code)
        return self.convolution.synthesise(code)

    def analyse(self, signal: Tensor) -> Tensor:
        return self.convolution.analyse(signal)

    def add_analysis(self, code: Tensor, signal: Tensor) -> None:
        if isinstance(self.convolution, DirectConvolution) and slabs.is_large(code):
            slabs.add_analysis(self.convolution, code, signal)
        else:
            super().add_analysis(code, signal)

    def synthesise_whole(self, code: Tensor) -> Tensor:
        wide = self._small_grid() if self._suits_small_grid() else self._wide
        return wide.synthesise(code) if wide else super().synthesise_whole(code)

    def analyse_whole(self, signal: Tensor) -> Tensor:
        wide = self._small_grid() if self._suits_small_grid() else self._wide
        return wide.analyse(signal) if wide else super().analyse_whole(signal)

    def pack(self, signal: Tensor) -> Tensor:
        return _split_phases(signal.roll(self.origin, self.axes), self.stride)

    def unpack(self, signal: Tensor) -> Tensor:
        return _merge_phases(signal, self.stride).roll([-shift for shift in self.origin], self.axes)

    def pack_filters(self, filters: Tensor) -> Tensor:
        padding: list[int] = []
        for taps, step in zip(filters.shape[2:], self.stride, strict=True):
            padding = [0, -taps % step, *padding]
        return _split_phases(F.pad(filters, padding), self.stride)

    def unpack_filters(self, filters: Tensor) -> Tensor:
        """Apply the adjoint of ``pack_filters``, for filters of this operator's shape."""
        return _merge_phases(filters, self.stride)[tuple(map(slice, self.whole_filters.shape))]

    def gram(self, signal: Tensor) -> Tensor:
        return self._gram_product()(signal) if self.overcomplete else super().gram(signal)

    def gram_inverse(self, rho: Tensor) -> LinearMap:
        if self._suits_small_grid() and not rho.ndim:
            return self._small_grid().code_gram_inverse(rho)
        return self._gram().inverse(rho)

    def smooth_inverse(self, rho: Tensor, gamma: Tensor) -> LinearMap:
        if self.overcomplete:
            return self._smooth.on_signals(rho, gamma)
        return self._smooth.on_codes(rho, gamma, self.synthesise)

    def _suits_small_grid(self) -> bool:
        """Return True if ``SmallGridConvolution``, with its many small operations, is faster.

        That needs a CPU, and a ridge solve that never packs: an undercomplete one with gradients.
        """
        if self._wide is None or self.overcomplete or self.filters.is_complex():
            return False
        is_training = torch.is_grad_enabled() and runs_eagerly()
        return is_training and self.filters.is_cpu and saves_work(self.filters, self.code_size)


def _smaller_gram(filters: Tensor, size: Sequence[int]) -> FrequencyGram:
    if filters.shape[0] < filters.shape[1]:  # D̄ᴴD̄ is the Gram matrix of the adjoint's filters
        filters = filters.transpose(0, 1).flip(list(range(2, filters.ndim))).conj()
    return FrequencyGram(filters, size)


def _split_phases(values: Tensor, stride: Sequence[int]) -> Tensor:
    """Rearrange (n, c, *size) as (n, c · ∏stride, *size / stride), like ``pixel_unshuffle``."""
    if math.prod(stride) == 1:
        return values
    shape = list(values.shape[:2])
    for size, step in zip(values.shape[2:], stride, strict=True):
        shape += [size // step, step]
    phases, positions = range(3, len(shape), 2), range(2, len(shape), 2)
    return values.reshape(shape).permute(0, 1, *phases, *positions).flatten(1, 1 + len(stride))


def _merge_phases(values: Tensor, stride: Sequence[int]) -> Tensor:
    """Undo ``_split_phases``."""
    if math.prod(stride) == 1:
        return values
    order, sizes = [0, 1], []
    for axis, step in enumerate(stride):
        order += [2 + len(stride) + axis, 2 + axis]
        sizes.append(values.shape[2 + axis] * step)
    spread = values.unflatten(1, (-1, *stride)).permute(order)
    return spread.reshape(*spread.shape[:2], *sizes)
