"""Samples of the Fourier transform."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, require_broadcast
from deepadmm.measurements.mask import boolean_mask
from deepadmm.solver.tensors import LinearMap, per_sample, widened


class Fourier(Measurement):
    """``s = mask ⊙ fftn(z₀, norm="ortho")``, with frequency zero first, as ``torch.fft`` has it.

    The transform runs over the axes after the channels, or over the last one of (batch, size).
    ``mask`` broadcasts to s, whose other entries are ignored. z₀ is real unless the dictionary
    is complex.
    """

    mask: Tensor

    def __init__(self, mask: Tensor, *, weight: float | None = None) -> None:
        super().__init__(weight=weight)
        self.register_buffer("mask", boolean_mask(mask))

    def forward(self, signal: Tensor) -> Tensor:
        return self.observed(torch.fft.fftn(widened(signal), dim=_axes(signal), norm="ortho"))

    def adjoint(self, data: Tensor) -> Tensor:
        return torch.fft.ifftn(self.observed(data), dim=_axes(data), norm="ortho")

    def observed(self, data: Tensor) -> Tensor:
        require_broadcast("mask", self.mask, data)
        return torch.where(self.mask.to(data.device), data, 0)

    def normal_inverse(self, mu: Tensor, weight: Tensor, like: Tensor) -> LinearMap:
        axes = _axes(like)
        seen = self.mask.to(like.device, mu.dtype).expand(like.shape)
        if not like.is_complex():  # a real signal ties each frequency to its negative
            seen = (seen + seen.flip(axes).roll([1] * len(axes), axes)) / 2
        gains = 1 / (mu + per_sample(weight, like) * seen)

        def apply(signal: Tensor) -> Tensor:
            solved = torch.fft.ifftn(torch.fft.fftn(widened(signal), dim=axes) * gains, dim=axes)
            return solved if signal.is_complex() else solved.real

        return apply


def _axes(signal: Tensor) -> list[int]:
    return list(range(min(2, signal.ndim - 1), signal.ndim))
