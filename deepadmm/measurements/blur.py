"""Convolution with a known kernel."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, SignalSolve
from deepadmm.measurements.constants import matched
from deepadmm.solver.checks import floating_tensor
from deepadmm.solver.tensors import per_sample, squared_modulus, widened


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

    _closed_form_of = (forward,)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        response, shift = self._response(like), mu / per_sample(weight, like)
        scale = 1 / (shift + squared_modulus(response))
        kept, gains = shift * scale, response.conj() * scale

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            data = data.to(like.dtype) if like.is_complex() else data
            return self._signal(kept * self._spectrum(fit) + gains * self._spectrum(data), fit)

        return solve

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
        return self._signal(self._spectrum(signal) * gains, signal)

    def _spectrum(self, signal: Tensor) -> Tensor:
        transform = torch.fft.fftn if signal.is_complex() else torch.fft.rfftn
        return transform(widened(signal), dim=self._axes)

    def _signal(self, spectrum: Tensor, like: Tensor) -> Tensor:
        transform = torch.fft.ifftn if like.is_complex() else torch.fft.irfftn
        return transform(spectrum, like.shape[-self.kernel.ndim :], self._axes)
