"""The ridge system of a filter bank beside a smooth part, one small matrix at each frequency."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deepadmm.dictionaries.filters.gram import FrequencyGram, at_each_frequency
from deepadmm.dictionaries.smooth import passed_share
from deepadmm.utils.tensors import (
    LinearMap,
    full_precision,
    identity_like,
    per_sample,
    shifted_inverse,
    widened,
)

# H at frequency zero, where it must be divided by.
_NEXT_TO_NOTHING = 1e-12


class SmoothSystem:
    """For polyphase ``filters`` and codes of ``size``. ``split`` takes a signal's phases apart."""

    def __init__(
        self, filters: Tensor, stride: Sequence[int], size: Sequence[int], split: LinearMap
    ) -> None:
        self.filters, self.stride, self.size, self.split = filters, stride, list(size), split
        self.axes, self.real = list(range(-len(size), 0)), not filters.is_complex()
        self.transform: Callable[..., Tensor] = torch.fft.rfftn if self.real else torch.fft.fftn
        self._gram: FrequencyGram | None = None

    def on_signals(self, rho: Tensor, gamma: Tensor) -> LinearMap:
        """``(ρI + HDDᴴ)⁻¹H``."""
        self._gram = gram = self._gram or FrequencyGram(self.filters, self.size, every_axis=True)
        if math.prod(self.stride) == 1:
            passed = passed_share(self.size, gamma, self.filters).clamp_min(_NEXT_TO_NOTHING)
            return gram.shifted_inverse(per_sample(rho, passed) / passed)
        with full_precision(self.filters):
            passed = self._high_pass(gamma)
            system, shift = passed @ gram.stacked(), per_sample(rho, passed)
            inverse = shifted_inverse(system, shift, hermitian=False) @ passed
        return at_each_frequency(inverse, self.size, self.real)

    def on_codes(self, rho: Tensor, gamma: Tensor, synthesise: LinearMap) -> LinearMap:
        """``(ρI + DᴴHD)⁻¹``."""
        impulses = self.filters.new_zeros(len(self.filters), len(self.filters), *self.size)
        impulses.flatten(2)[..., 0] = identity_like(impulses.flatten(2)[..., 0])
        with full_precision(self.filters):
            spectra = self.transform(widened(synthesise(impulses)), dim=self.axes)
            response, passed = spectra.movedim((0, 1), (-1, -2)), self._high_pass(gamma)
            inverse = shifted_inverse(response.mH @ passed @ response, per_sample(rho, passed))
        return at_each_frequency(inverse, self.size, self.real)

    def _high_pass(self, gamma: Tensor) -> Tensor:
        """H mixes the phases of each channel: (batch or 1, *frequencies, packed, packed)."""
        whole = [count * step for count, step in zip(self.size, self.stride, strict=True)]
        taps = torch.fft.irfftn(passed_share(whole, gamma, self.filters.real), whole, self.axes)
        phases = itertools.product(*map(range, self.stride))
        columns = [self.split(taps[:, None].roll(phase, self.axes)) for phase in phases]
        blocks = self.transform(torch.stack(columns, 2), dim=self.axes).movedim((1, 2), (-2, -1))
        channels = identity_like(blocks.new_empty(self.filters.shape[1] // len(columns)))
        spread = channels[:, None, :, None] * blocks[..., None, :, None, :]
        return spread.flatten(-4, -3).flatten(-2)
