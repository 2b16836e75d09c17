"""Convolution with a known kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, SignalSolve
from deepadmm.measurements.constants import matched
from deepadmm.solver.checks import floating_tensor
from deepadmm.solver.tensors import per_sample, squared_modulus, unexpanded, widened


class Blur(Measurement):
    """``s = kernel ∗ z₀`` on every channel, over the last ``kernel.ndim`` axes.

    A kernel of shape (channels, *taps), with an axis more than the signal has after its channels,
    gives each channel its own. The convolution is circular, with tap ``(k − 1) // 2`` at the
    origin.
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor, *, weight: float | None = None) -> None:
        super().__init__(weight=weight)
        kernel = floating_tensor("kernel", kernel)
        if not 1 <= kernel.ndim <= 4 or kernel.is_complex():
            raise ValueError(
                f"kernel must be real with 1 to 4 axes, got {kernel.dtype} {tuple(kernel.shape)}"
            )
        self.register_buffer("kernel", kernel)

    def forward(self, signal: Tensor) -> Tensor:
        return self._filter(signal, self._response(signal))

    def adjoint(self, data: Tensor) -> Tensor:
        return self._filter(data, self._response(data).conj())

    _closed_form_of = (forward,)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        response, shift = self._response(like), mu / per_sample(weight, like)
        scale = 1 / (shift + squared_modulus(response))
        kept, gains = shift * scale, response.conj() * scale

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            data = data.to(like.dtype) if like.is_complex() else data
            return self._signal(kept * self._spectrum(fit) + gains * self._spectrum(data), fit)

        return solve

    def convolved_axes(self, signal: Tensor) -> list[int]:
        """The axes of ``signal`` that the kernel slides along, counted from the end."""
        taps, size = self.kernel.shape, signal.shape[1:]
        count = len(taps)
        if count == len(size) > 2 or (count == len(size) == 2 and self._has_rows_for(size)):
            count -= 1
        fits = count <= min(len(size), 3) and (count == len(taps) or taps[0] in (1, size[0]))
        if not fits or any(k > n for k, n in zip(taps[-count:], size[-count:], strict=True)):
            raise ValueError(
                f"kernel of shape {tuple(taps)} does not fit a signal of shape "
                f"{tuple(signal.shape)}, which is read as (batch, channels, *size)"
            )
        return list(range(-count, 0))

    def _has_rows_for(self, size: Sequence[int]) -> bool:
        """Three axes are also (batch, H, W), where a kernel is smaller or has the image's size."""
        return self.kernel.shape[0] == size[0] and self.kernel.shape[1] < size[1]

    def _response(self, like: Tensor) -> Tensor:
        axes, taps = self.convolved_axes(like), self.kernel.shape
        padding = [side for axis in axes[::-1] for side in (0, like.shape[axis] - taps[axis])]
        padded = torch.nn.functional.pad(matched(self.kernel, like), padding)
        centred = padded.roll([-((taps[axis] - 1) // 2) for axis in axes], axes)
        return (torch.fft.fftn if like.is_complex() else torch.fft.rfftn)(centred, dim=axes)

    def _filter(self, signal: Tensor, gains: Tensor) -> Tensor:
        return self._signal(self._spectrum(signal) * gains, signal)

    def _spectrum(self, signal: Tensor) -> Tensor:
        transform = torch.fft.fftn if signal.is_complex() else torch.fft.rfftn
        return transform(unexpanded(widened(signal)), dim=self.convolved_axes(signal))

    def _signal(self, spectrum: Tensor, like: Tensor) -> Tensor:
        transform = torch.fft.ifftn if like.is_complex() else torch.fft.irfftn
        axes = self.convolved_axes(like)
        return unexpanded(transform(spectrum, like.shape[axes[0] :], axes))
