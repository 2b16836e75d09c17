"""Samples of the Fourier transform."""

import warnings

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, SignalSolve
from deepadmm.measurements.constants import matched
from deepadmm.measurements.mask import boolean_mask, masked
from deepadmm.solver.checks import positive_integer
from deepadmm.solver.tensors import per_sample, unexpanded, widened

# A mask with so few rows is no image: they are channels, or samples.
_MOST_COLOURS = 3


class Fourier(Measurement):
    """``s = mask ⊙ fftn(z₀, norm="ortho")``, with frequency zero first, as ``torch.fft`` has it.

    The transform runs over the last ``ndim`` axes: by default those after the channels, or the
    last one of (batch, size). ``mask`` broadcasts to s, whose other entries are ignored. z₀ is real
    unless the dictionary is complex.
    """

    mask: Tensor
    ndim: int | None = None

    def __init__(
        self, mask: Tensor, *, weight: float | None = None, ndim: int | None = None
    ) -> None:
        super().__init__(weight=weight)
        self.register_buffer("mask", boolean_mask(mask))
        self.ndim = None if ndim is None else positive_integer("ndim", ndim)

    def forward(self, signal: Tensor) -> Tensor:
        signal = unexpanded(widened(signal))
        return self.observed(torch.fft.fftn(signal, dim=self._axes(signal), norm="ortho"))

    def adjoint(self, data: Tensor) -> Tensor:
        return unexpanded(torch.fft.ifftn(self.observed(data), dim=self._axes(data), norm="ortho"))

    def observed(self, data: Tensor) -> Tensor:
        return masked(self.mask, data)

    _closed_form_of = (forward, observed)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        axes, mask, weight = self._axes(like), matched(self.mask, like), per_sample(weight, like)
        seen = mask.to(mu.dtype).expand(like.shape)
        if not like.is_complex():  # a real signal ties each frequency to its negative
            seen = (seen + seen.flip(axes).roll([1] * len(axes), axes)) / 2
        gains = weight / (mu + weight * torch.where(mask, seen, 1.0))

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            miss = data - torch.fft.fftn(widened(fit), dim=axes, norm="ortho")
            move = torch.fft.ifftn(torch.where(mask, miss, 0) * gains, dim=axes, norm="ortho")
            return fit + (unexpanded(move) if like.is_complex() else move.real)

        return solve

    def _axes(self, signal: Tensor) -> list[int]:
        count = self.ndim or max(signal.ndim - 2, 1)
        if count > signal.ndim:
            raise ValueError(f"ndim is {count}, and the signal has shape {tuple(signal.shape)}")
        if self.ndim is None and count == 1 and self.mask.ndim > 1:
            self._refuse_an_image(signal)
        return list(range(-count, 0))

    def _refuse_an_image(self, signal: Tensor) -> None:
        """An image without its batch or channel axis has the shape of one-dimensional signals."""
        if self.mask.shape[-2] <= _MOST_COLOURS:
            return
        advice = (
            f"Fourier would transform only the last axis of a signal of shape {tuple(signal.shape)}"
            ", under a mask that looks like an image's. Give images as (batch, channels, H, W), or "
            "say how many axes to transform with ndim=2 or ndim=1."
        )
        if self.mask.ndim < signal.ndim:
            raise ValueError(advice)
        if not torch.compiler.is_compiling():  # this is also the shape of a mask for each sample
            warnings.warn(advice, stacklevel=1)
