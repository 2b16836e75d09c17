"""The Gram operator and ridge systems of a filter bank: one small matrix at each frequency."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.utils.fourier import convenient_length
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import (
    LinearMap,
    fft_pair,
    full_precision,
    scaled,
    shifted_inverse,
    widened,
)

# On a CPU with few channels and many frequencies, elementwise operations on each matrix entry's
# plane of frequencies are faster than batched matrix routines.
_FEW_CHANNELS, _MANY_FREQUENCIES = 6, 1000
# The direct autocorrelation stores the products of all pairs of taps and channels. Beyond either
# limit it uses the FFT, except for short filters, whose products are little larger than the result.
_MAX_DIRECT_TAPS, _MAX_DIRECT_SIZE, _SHORT_FILTER = 512, 1024, 64
# A table of complex exponentials takes longer to compute than an FFT, unless it is this small.
_FEW_WAVES = 2**14


class FrequencyGram:
    """``DDᴴ`` for filters (filters, channels, *kernel) on circular signals of ``size``.

    It is built from the filters' autocorrelations, so applying it costs the same for any number of
    filters. It is constant along an axis with one tap, which is transformed only if ``every_axis``.
    """

    def __init__(self, filters: Tensor, size: Sequence[int], *, every_axis: bool = False) -> None:
        self.real = not filters.is_complex()
        self.axes = [
            axis for axis in range(2, filters.ndim) if every_axis or filters.shape[axis] > 1
        ]
        self.size = [size[axis - 2] for axis in self.axes]
        with full_precision(filters):
            gram = autocorrelation(widened(filters))
            for axis, length in zip(self.axes, self.size, strict=True):
                kept = length // 2 + 1 if self.real and axis == self.axes[-1] else length
                gram = _transform_lags(gram, axis, length, kept)
        self.matrices = gram.contiguous()  # (channels, channels, *frequencies)
        is_few = gram.is_cpu and len(gram) <= _FEW_CHANNELS
        self._is_planar_faster = is_few and math.prod(gram.shape[2:]) >= _MANY_FREQUENCIES

    def product(self) -> LinearMap:
        """Return ``DDᴴ`` as a map on (batch, channels, *size)."""
        if self._is_planar_faster:
            multiply = _planar_product(self.matrices)
        else:
            multiply = matrix_product(self.stacked()[None].contiguous())
        return via_fft(multiply, self.size, self.axes, self.real)

    def inverse(self, shift: Tensor) -> LinearMap:
        """Return ``(shift·I + DDᴴ)⁻¹`` for a shift that broadcasts to (batch, *frequencies)."""
        if len(self.matrices) == 1:
            gains = (self.matrices.real.relu() + shift[:, None]).reciprocal()
            return via_fft(lambda values: scaled(values, gains), self.size, self.axes, self.real)
        if self._is_planar_faster:
            multiply = _planar_inverse(self.matrices, shift)
        else:
            multiply = matrix_product(shifted_inverse(self.stacked(), shift[..., None, None]))
        return via_fft(multiply, self.size, self.axes, self.real)

    def stacked(self) -> Tensor:
        """Return the matrices as (*frequencies, channels, channels)."""
        return self.matrices.movedim((0, 1), (-2, -1))


def via_fft(multiply: LinearMap, size: Sequence[int], axes: list[int], real: bool) -> LinearMap:
    forward, backward = fft_pair(real)

    def apply(signal: Tensor) -> Tensor:
        with full_precision(signal):
            if not axes:
                return multiply(widened(signal))
            return backward(multiply(forward(widened(signal), size, axes)), size, axes)

    return apply


def autocorrelation(filters: Tensor) -> Tensor:
    """Return ``Σ_m Σ_j F[m, c, j + lag] conj(F[m, d, j])`` as (c, d, *lags), centred on lag 0."""
    channels, *kernel = filters.shape[1:]
    if math.prod(kernel) > min(_MAX_DIRECT_TAPS, max(_MAX_DIRECT_SIZE // channels, _SHORT_FILTER)):
        return _autocorrelation_by_fft(filters)
    flat = filters.flatten(1)
    products = (flat.T @ flat.conj()).reshape(channels, *kernel, channels, *kernel)
    products = products.movedim(1 + len(kernel), 1)
    for done, taps in enumerate(kernel):
        # Skewing the rows of a matrix lines its diagonals up as columns.
        pairs = products.movedim((2, 2 + len(kernel) - done), (-2, -1)).flip(-1)
        skewed = F.pad(pairs, (0, taps)).flatten(-2)[..., : taps * (2 * taps - 1)]
        products = skewed.unflatten(-1, (taps, 2 * taps - 1)).sum(-2)
    return products


def _autocorrelation_by_fft(filters: Tensor) -> Tensor:
    """Compute ``autocorrelation`` on a grid that is long enough to avoid wrap-around."""
    axes, kernel = list(range(2, filters.ndim)), filters.shape[2:]
    grid = [convenient_length(2 * int(taps) - 1) for taps in kernel]
    forward, backward = fft_pair(not filters.is_complex())
    spectra = forward(filters, grid, axes)
    lags = backward(torch.einsum("mc...,md...->cd...", spectra, spectra.conj()), grid, axes)
    for axis, taps in zip(axes, kernel, strict=True):
        lags = lags.roll(taps - 1, axis).narrow(axis, 0, 2 * taps - 1)
    return lags


def _transform_lags(values: Tensor, axis: int, length: int, kept: int) -> Tensor:
    """Return the first ``kept`` terms of the ``length``-point DFT of the lags along ``axis``."""
    max_lag = values.shape[axis] // 2
    # A large table pays only if it serves at least half as many rows as it has lags.
    is_large = (
        values.shape[axis] * kept > _FEW_WAVES and values.shape[axis] ** 2 > 2 * values.numel()
    )
    if is_large or max_lag > 4 * math.log2(length):
        padded = F.pad(values.movedim(axis, -1), (0, -values.shape[axis] % length))
        wrapped = padded.unflatten(-1, (-1, length)).sum(-2).roll(-max_lag, -1)
        transform, _ = fft_pair(kept < length and not values.is_complex())
        return transform(wrapped, dim=[-1])[..., :kept].movedim(-1, axis)
    lags = torch.arange(-max_lag, max_lag + 1, device=values.device)
    turns = lags[:, None] * torch.arange(kept, device=values.device) % length
    angles = turns.to(values.real.dtype) * (-2 * math.pi / length)
    waves = torch.complex(angles.cos(), angles.sin())
    return (values.movedim(axis, -1).to(waves.dtype) @ waves).movedim(-1, axis)


def _planar_product(matrices: Tensor) -> LinearMap:
    def multiply(spectrum: Tensor) -> Tensor:
        pairs = zip(matrices.unbind(1), spectrum.split(1, 1), strict=True)
        first, *rest = (column * plane for column, plane in pairs)
        return sum(rest, first)

    return multiply


def _planar_inverse(matrices: Tensor, shift: Tensor) -> LinearMap:
    """Invert by ``L diag(d) Lᴴ`` at all frequencies at once. Definite matrices need no pivoting."""
    channels = len(matrices)
    rest = [list(row.unbind())[: i + 1] for i, row in enumerate(matrices.unbind())]
    gains, lower = [], {}
    for j in range(channels):
        gains.append((rest[j][j].real + shift).reciprocal())
        for i in range(j + 1, channels):
            lower[i, j] = rest[i][j] * gains[j]
            for k in range(j + 1, i + 1):
                rest[i][k] = rest[i][k] - lower[i, j] * rest[k][j].conj()
    upper = {index: entry.conj().resolve_conj() for index, entry in lower.items()}

    def multiply(spectrum: Tensor) -> Tensor:
        planes = list(spectrum.unbind(1))
        for (i, j), entry in lower.items():
            planes[i] = planes[i] - entry * planes[j]
        planes = [plane * gain for plane, gain in zip(planes, gains, strict=True)]
        for (i, j), entry in reversed(upper.items()):
            planes[j] = planes[j] - entry * planes[i]
        return torch.stack(planes, 1)

    return multiply


def matrix_product(matrices: Tensor) -> LinearMap:
    """Return the product of spectra with (batch or 1, *frequencies, channels, channels)."""
    # A CPU copies complex matrices one by one, so large shared ones use real arithmetic instead.
    is_large = matrices.is_cpu and runs_eagerly() and matrices.shape[-1] > _FEW_CHANNELS
    if not is_large or len(matrices) > 1 or not matrices.is_complex():
        return lambda spectrum: torch.einsum("b...cd,bd...->bc...", matrices, spectrum)
    # Rows and columns alternate between real and imaginary parts, as complex tensors do.
    rows = torch.stack([matrices[0].mT, 1j * matrices[0].mT], -2)
    blocks = torch.view_as_real(rows).flatten(-4, -3).flatten(-2)

    def multiply(spectrum: Tensor) -> Tensor:
        parts = torch.view_as_real(spectrum.movedim((0, 1), (-2, -1)).contiguous()).flatten(-2)
        product = torch.view_as_complex((parts @ blocks).unflatten(-1, (-1, 2)))
        return product.movedim((-2, -1), (0, 1)).contiguous()

    return multiply
