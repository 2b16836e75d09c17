"""Convolution with a known kernel."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, matched
from deepadmm.solver.checks import floating_tensor
from deepadmm.solver.tensors import LinearMap, per_sample, squared_modulus, widened


class Blur(Measurement):
    """``s = kernel ∗ z₀`` on every channel, over the last ``kernel.ndim`` axes.

    The convolution is circular, with tap ``(k − 1) // 2`` at the origin.
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor, *, weight: float | None = None) -> None:
        super().__init__(weight=weight)
        kernel = floating_tensor("kernel", kernel)
        if not 1 <= kernel.ndim <= 3 or kernel.is_complex():
            raise ValueError(
                f"kernel must be real with 1 to 3 axes, got {kernel.dtype} {tuple(kernel.shape)}"
            )
        self.register_buffer("kernel", kernel)
        self._axes = list(range(-kernel.ndim, 0))

    def forward(self, signal: Tensor) -> Tensor:
        return self._filter(signal, self._response(signal))

    def adjoint(self, data: Tensor) -> Tensor:
        return self._filter(data, self._response(data).conj())

    def normal_inverse(self, mu: Tensor, weight: Tensor, like: Tensor) -> LinearMap:
        gains = 1 / (mu + per_sample(weight, like) * squared_modulus(self._response(like)))
        return lambda signal: self._filter(signal, gains)

    def _response(self, like: Tensor) -> Tensor:
        taps, size = self.kernel.shape, like.shape[1:][-self.kernel.ndim :]
        if len(size) < len(taps) or any(k > n for k, n in zip(taps, size, strict=True)):
            raise ValueError(
                f"kernel of shape {tuple(taps)} does not fit a signal of shape {tuple(like.shape)}"
            )
        padding = [side for k, n in zip(taps[::-1], size[::-1], strict=True) for side in (0, n - k)]
        padded = torch.nn.functional.pad(matched(self.kernel, like), padding)
        centred = padded.roll([-((k - 1) // 2) for k in taps], self._axes)
        return torch.fft.fftn(centred) if like.is_complex() else torch.fft.rfftn(centred)

    def _filter(self, signal: Tensor, gains: Tensor) -> Tensor:
        if signal.is_complex():
            return torch.fft.ifftn(torch.fft.fftn(signal, dim=self._axes) * gains, dim=self._axes)
        spectrum = torch.fft.rfftn(widened(signal), dim=self._axes) * gains
        return torch.fft.irfftn(spectrum, signal.shape[-self.kernel.ndim :], self._axes)
