"""Downsampling by block means, or by a blur and decimation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.measurements import kernels
from deepadmm.measurements.base import Amount, Measurement, SignalSolve
from deepadmm.utils.checks import positive_integer
from deepadmm.utils.tensors import (
    cast_to,
    full_precision,
    per_sample,
    spatial_axes,
    squared_modulus,
    unexpanded,
    widened,
)

_INTERPOLATIONS = {1: "linear", 2: "bicubic", 3: "trilinear"}


class Downsample(Measurement):
    """s has one entry for each block of z₀. By default, that entry is the block's mean.

    z₀ is (batch, size), or (batch, channels, *size) with one to three spatial axes. Each size must
    be a multiple of its factor.

    Args:
        factor: The side of a block, as one number or one for each axis.
        kernel: If given, s is every ``factor``-th entry of ``Blur(kernel)(z₀)``, starting at
            ``factor // 2``. A symmetric kernel is centred on its block if its length and the factor
            are both even or both odd, and is otherwise half an entry off. Its shape is (*taps),
            (channels, *taps) or (batch or 1, channels or 1, *taps).
    """

    kernel: Tensor | None
    factor: int | tuple[int, ...]

    def __init__(
        self,
        factor: int | Sequence[int],
        kernel: Tensor | None = None,
        *,
        weight: Amount = None,
        loss: str = "l2",
        radius: Amount = None,
    ) -> None:
        super().__init__(weight=weight, loss=loss, radius=radius)
        if isinstance(factor, (list, tuple)):
            self.factor = tuple(positive_integer("factor", each) for each in factor)
        else:
            self.factor = positive_integer("factor", factor)
        self.register_buffer("kernel", None if kernel is None else kernels.checked_kernel(kernel))

    def forward(self, signal: Tensor) -> Tensor:
        signal, factors = widened(signal), self._factors_dividing(signal)
        if self.kernel is None:
            return _block_means(signal, factors)
        spectrum = _aliased(_spectrum(signal) * self._response(signal), factors)
        small = _from_spectrum(spectrum, signal)
        return kernels.without_negative_rounding(small, signal, self.kernel, len(factors))

    def adjoint(self, data: Tensor) -> Tensor:
        data, factors = widened(data), self._factors(data)
        if self.kernel is None:
            return _repeated(data, factors) / math.prod(factors)
        spectrum = _spectrum(data).tile(factors)
        return _from_spectrum(spectrum * self._response(spectrum).conj(), data)

    _closed_form_of = (forward,)

    def starting_signal(self, data: Tensor, like: Tensor) -> Tensor:
        """Interpolate s, because ``Wᴴs`` is too dark by a factor of the block's volume."""
        if not self.closed_form_holds():
            return super().starting_signal(data, like)
        factors = self._factors(data)
        signal = _interpolated(widened(data), factors)
        if self.kernel is not None:
            signal = kernels.at_unit_gain(signal, self._fitting_kernel(signal), spatial_axes(data))
        return cast_to(signal, like.dtype)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """Use ``fit + Wᴴ(WWᴴ + μ/w)⁻¹ (data − W fit)``, where WWᴴ is a small circular blur."""
        factors, shift = self._factors_dividing(like), mu / per_sample(weight, like)
        if self.kernel is None:
            gain = 1 / (1 + shift * math.prod(factors))
            return lambda fit, data: (
                fit + _repeated(gain * (data - _block_means(widened(fit), factors)), factors)
            )
        response = self._response(like)
        gram = _aliased(squared_modulus(response), factors)
        gains = response.conj() / (shift + gram).tile(factors)

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            residual = _spectrum(data) - _aliased(_spectrum(fit) * response, factors)
            return fit + _from_spectrum(gains * residual.tile(factors), like)

        return solve

    def _factors(self, values: Tensor) -> tuple[int, ...]:
        count = max(values.ndim - 2, 1)
        factors = self.factor if isinstance(self.factor, tuple) else (self.factor,) * count
        if values.ndim < 2 or count > kernels.MAX_AXES:
            raise ValueError(
                f"signal must be (batch, channels, *size) with 1 to {kernels.MAX_AXES} spatial "
                f"axes, got {tuple(values.shape)}"
            )
        if len(factors) != count:
            raise ValueError(
                f"factor {factors} needs a signal of (batch, channels) and {len(factors)} more "
                f"axes, got {tuple(values.shape)}"
            )
        return factors

    def _factors_dividing(self, signal: Tensor) -> tuple[int, ...]:
        factors = self._factors(signal)
        size = signal.shape[-len(factors) :]
        if any(n % factor for n, factor in zip(size, factors, strict=True)):
            raise ValueError(
                f"signal of size {tuple(size)} is not a multiple of the factor {self.factor}: "
                "crop or pad it"
            )
        return factors

    def _fitting_kernel(self, signal: Tensor) -> Tensor:
        kernel, count = self.kernel, len(self._factors(signal))
        assert kernel is not None
        if kernel.ndim < count:
            raise ValueError(
                f"kernel of shape {tuple(kernel.shape)} needs an axis of taps for each of the "
                f"signal's {count} spatial axes. For a separable kernel, pass its outer product."
            )
        kernels.require_fit(kernel, signal, count)
        return kernel

    def _response(self, like: Tensor) -> Tensor:
        """Return the blur's frequency response, shifted so that entry 0 is the first one kept."""
        factors, axes = self._factors(like), spatial_axes(like)
        taps = kernels.on_grid(self._fitting_kernel(like), like, axes)
        return torch.fft.fftn(taps.roll([-(f // 2) for f in factors], axes), dim=axes)


def _spectrum(values: Tensor) -> Tensor:
    return torch.fft.fftn(unexpanded(widened(values)), dim=spatial_axes(values))


def _from_spectrum(spectrum: Tensor, like: Tensor) -> Tensor:
    values = unexpanded(torch.fft.ifftn(spectrum, dim=spatial_axes(spectrum)))
    return values if like.is_complex() else values.real


def _aliased(spectrum: Tensor, factors: Sequence[int]) -> Tensor:
    """Return the spectrum of every ``factor``-th entry, which is the mean over aliases."""
    for axis, factor in enumerate(factors, start=-len(factors)):
        spectrum = spectrum.unflatten(axis, (factor, -1)).mean(axis - 1)
    return spectrum


def _block_means(signal: Tensor, factors: Sequence[int]) -> Tensor:
    for axis, factor in enumerate(factors, start=-len(factors)):
        signal = signal.unflatten(axis, (-1, factor)).mean(axis)
    return signal


def _repeated(data: Tensor, factors: Sequence[int]) -> Tensor:
    for axis, factor in enumerate(factors, start=-len(factors)):
        data = data.repeat_interleave(factor, axis)
    return data


def _interpolated(data: Tensor, factors: Sequence[int]) -> Tensor:
    if data.is_complex():
        return torch.complex(_interpolated(data.real, factors), _interpolated(data.imag, factors))
    if data.ndim == 2:
        return _interpolated(data[:, None], factors)[:, 0]
    size = [n * factor for n, factor in zip(data.shape[2:], factors, strict=True)]
    with full_precision(data):
        return torch.nn.functional.interpolate(data, size, mode=_INTERPOLATIONS[len(size)])
