"""A smaller picture of the signal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, SignalSolve
from deepadmm.measurements.constants import as_signal
from deepadmm.measurements.kernels import (
    MOST_AXES,
    at_unit_gain,
    checked_kernel,
    on_grid,
    require_fit,
    without_negative_rounding,
)
from deepadmm.utils.checks import positive_integer
from deepadmm.utils.tensors import full_precision, per_sample, squared_modulus, unexpanded, widened

_INTERPOLATIONS = {1: "linear", 2: "bicubic", 3: "trilinear"}


class Downsample(Measurement):
    """s has one entry for each block of z₀: by default, the block's mean.

    z₀ is (batch, channels, *size) with one to three axes of size, or (batch, size). Each size is a
    multiple of its factor.

    Args:
        factor: The blocks' side, as one number or one for each axis.
        kernel: If given, s is ``Blur(kernel)(z₀)`` at every ``factor``-th entry, from entry
            ``factor // 2`` on. So a symmetric kernel is centred on its block if its length and the
            factor are both even or both odd, and is half an entry off otherwise. It is (*taps),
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
        self.register_buffer("kernel", None if kernel is None else checked_kernel(kernel))

    def forward(self, signal: Tensor) -> Tensor:
        signal, factors = widened(signal), self._factors_dividing(signal)
        if self.kernel is None:
            return _block_means(signal, factors)
        spectrum = _folded(_spectrum(signal, factors) * self._response(signal), factors)
        small = _values(spectrum, factors, signal)
        return without_negative_rounding(small, signal, self.kernel, len(factors))

    def adjoint(self, data: Tensor) -> Tensor:
        data, factors = widened(data), self._factors(data)
        if self.kernel is None:
            return _repeated(data, factors) / math.prod(factors)
        spectrum = _spectrum(data, factors).tile(factors)
        return _values(spectrum * self._response(spectrum).conj(), factors, data)

    _closed_form_of = (forward,)

    def starting_signal(self, data: Tensor, like: Tensor) -> Tensor:
        """s, interpolated. ``Wᴴs`` is darker by the blocks' volume."""
        if not self.closed_form_holds():
            return super().starting_signal(data, like)
        factors = self._factors(data)
        signal = _interpolated(widened(data), factors)
        if self.kernel is not None:
            self._require_fit(self.kernel, signal)
            signal = at_unit_gain(signal, self.kernel, _axes(factors))
        return as_signal(signal, like)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """``fit + Wᴴ(WWᴴ + μ/w)⁻¹ (data − W fit)``, where ``WWᴴ`` is a small circular blur."""
        factors, shift = self._factors_dividing(like), mu / per_sample(weight, like)
        if self.kernel is None:
            share = 1 / (1 + shift * math.prod(factors))
            return lambda fit, data: (
                fit + _repeated(share * (data - _block_means(widened(fit), factors)), factors)
            )
        response = self._response(like)
        gains = response.conj() / (shift + _folded(squared_modulus(response), factors)).tile(
            factors
        )

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            miss = _spectrum(data, factors) - _folded(_spectrum(fit, factors) * response, factors)
            return fit + _values(gains * miss.tile(factors), factors, like)

        return solve

    def _factors(self, values: Tensor) -> tuple[int, ...]:
        count = max(values.ndim - 2, 1)
        factors = self.factor if isinstance(self.factor, tuple) else (self.factor,) * count
        if values.ndim < 2 or count > MOST_AXES:
            raise ValueError(
                f"signal must be (batch, channels, *size) with 1 to {MOST_AXES} axes of size, "
                f"got {tuple(values.shape)}"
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

    def _require_fit(self, kernel: Tensor, signal: Tensor) -> None:
        count = len(self._factors(signal))
        if kernel.ndim < count:
            raise ValueError(
                f"kernel of shape {tuple(kernel.shape)} needs an axis of taps for each of the "
                f"signal's {count} axes of size. For a separable one, pass its outer product."
            )
        require_fit(kernel, signal, count)

    def _response(self, like: Tensor) -> Tensor:
        """Of the blur, moved so that the kept entries start at the first."""
        assert self.kernel is not None
        self._require_fit(self.kernel, like)
        factors = self._factors(like)
        taps = on_grid(self.kernel, like, _axes(factors))
        return _spectrum(taps.roll([-(f // 2) for f in factors], _axes(factors)), factors)


def _axes(factors: Sequence[int]) -> list[int]:
    return list(range(-len(factors), 0))


def _spectrum(values: Tensor, factors: Sequence[int]) -> Tensor:
    spectrum: Tensor = torch.fft.fftn(unexpanded(widened(values)), dim=_axes(factors))
    return spectrum


def _values(spectrum: Tensor, factors: Sequence[int], like: Tensor) -> Tensor:
    values = unexpanded(torch.fft.ifftn(spectrum, dim=_axes(factors)))
    return values if like.is_complex() else values.real


def _folded(spectrum: Tensor, factors: Sequence[int]) -> Tensor:
    """The spectrum of every ``factor``-th entry: the mean of the frequencies that alias."""
    for axis, factor in zip(_axes(factors), factors, strict=True):
        spectrum = spectrum.unflatten(axis, (factor, -1)).mean(axis - 1)
    return spectrum


def _block_means(signal: Tensor, factors: Sequence[int]) -> Tensor:
    for axis, factor in zip(_axes(factors), factors, strict=True):
        signal = signal.unflatten(axis, (-1, factor)).mean(axis)
    return signal


def _repeated(data: Tensor, factors: Sequence[int]) -> Tensor:
    for axis, factor in zip(_axes(factors), factors, strict=True):
        data = data.repeat_interleave(factor, axis)
    return data


def _interpolated(data: Tensor, factors: Sequence[int]) -> Tensor:
    if data.is_complex():
        return torch.complex(_interpolated(data.real, factors), _interpolated(data.imag, factors))
    if data.ndim == 2:
        return _interpolated(data[:, None], factors)[:, 0]
    size = [n * factor for n, factor in zip(data.shape[2:], factors, strict=True)]
    with full_precision(data):
        signal: Tensor = torch.nn.functional.interpolate(
            data, size, mode=_INTERPOLATIONS[len(size)]
        )
    return signal
