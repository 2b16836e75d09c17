"""Samples of the Fourier transform."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, SignalSolve
from deepadmm.measurements.constants import matched
from deepadmm.measurements.mask import boolean_mask, masked
from deepadmm.solver.tensors import per_sample, widened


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
        return masked(self.mask, data)

    _closed_form_of = (forward, observed)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        axes, mask, weight = _axes(like), matched(self.mask, like), per_sample(weight, like)
        seen = mask.to(mu.dtype).expand(like.shape)
        if not like.is_complex():  # a real signal ties each frequency to its negative
            seen = (seen + seen.flip(axes).roll([1] * len(axes), axes)) / 2
        gains = weight / (mu + weight * torch.where(mask, seen, 1.0))

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            miss = data - torch.fft.fftn(widened(fit), dim=axes, norm="ortho")
            move = torch.fft.ifftn(torch.where(mask, miss, 0) * gains, dim=axes, norm="ortho")
            return fit + (move if like.is_complex() else move.real)

        return solve


def _axes(signal: Tensor) -> list[int]:
    return list(range(min(2, signal.ndim - 1), signal.ndim))
