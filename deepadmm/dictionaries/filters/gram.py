"""The Gram operator of a filter bank: one small matrix at each frequency."""

import math
from collections.abc import Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import LinearMap, full_precision, scaled, shifted_inverse, widened

# On a CPU with few channels and many frequencies, whole planes beat a batched inverse.
_FEW_CHANNELS, _MANY_FREQUENCIES = 6, 1000
# The products of all pairs of taps are quick for short filters, but grow with the square.
_MOST_TAPS_TO_PAIR = 1024


class FrequencyGram:
    """``DDᴴ`` for filters (filters, channels, *kernel) on circular signals of ``size``.

    It is built from the filters' autocorrelations, so its cost does not grow with their number.
    Along an axis with a single tap it is constant, and that axis is not transformed unless
    ``every_axis`` is set.
    """

    def __init__(self, filters: Tensor, size: Sequence[int], *, every_axis: bool = False) -> None:
        self.real = not filters.is_complex()
        self.axes = [
            axis for axis in range(2, filters.ndim) if every_axis or filters.shape[axis] > 1
        ]
        self.size = [size[axis - 2] for axis in self.axes]
        with full_precision(filters):
            gram = _autocorrelation(widened(filters))
            for axis, length in zip(self.axes, self.size, strict=True):
                kept = length // 2 + 1 if self.real and axis == self.axes[-1] else length
                gram = _transform_lags(gram, axis, length, kept)
        self.matrices = gram.contiguous()  # (channels, channels, *frequencies)

    def product(self) -> LinearMap:
        """``DDᴴ`` on (batch, channels, *size)."""
        if self._suits_planes():
            multiply = _planar_product(self.matrices)
        else:
            multiply = _product(self.stacked()[None].contiguous())
        return _in_space(multiply, self.size, self.axes, self.real)

    def inverse(self, rho: Tensor) -> LinearMap:
        """``(ρI + DDᴴ)⁻¹`` on (batch, channels, *size), for a scalar ρ or one for each sample."""
        return self.shifted_inverse(rho.reshape(-1, *[1] * (self.matrices.ndim - 2)))

    def shifted_inverse(self, shift: Tensor) -> LinearMap:
        """The same for a ρ that broadcasts to (batch, *frequencies)."""
        if len(self.matrices) == 1:
            multiply = _scalar_inverse(self.matrices, shift)
        elif self._suits_planes():
            multiply = _planar_inverse(self.matrices, shift)
        else:
            multiply = _product(shifted_inverse(self.stacked(), shift[..., None, None]))
        return _in_space(multiply, self.size, self.axes, self.real)

    def stacked(self) -> Tensor:
        """(*frequencies, channels, channels)."""
        return self.matrices.movedim((0, 1), (-2, -1))

    def _suits_planes(self) -> bool:
        is_few = self.matrices.is_cpu and len(self.matrices) <= _FEW_CHANNELS
        return is_few and self.matrices[0, 0].numel() >= _MANY_FREQUENCIES


def at_each_frequency(matrices: Tensor, size: Sequence[int], real: bool) -> LinearMap:
    """The convolution whose spectrum is (batch or 1, *frequencies, channels, channels)."""
    return _in_space(_product(matrices), size, list(range(2, 2 + len(size))), real)


def _in_space(multiply: LinearMap, size: Sequence[int], axes: list[int], real: bool) -> LinearMap:
    forward = torch.fft.rfftn if real else torch.fft.fftn
    backward = torch.fft.irfftn if real else torch.fft.ifftn

    def apply(signal: Tensor) -> Tensor:
        with full_precision(signal):
            if not axes:
                return multiply(widened(signal))
            return backward(multiply(forward(widened(signal), size, axes)), size, axes)

    return apply


def _autocorrelation(filters: Tensor) -> Tensor:
    """``Σ_m Σ_j F[m, c, j + lag] conj(F[m, d, j])`` as (c, d, *lags), lag 0 in the middle."""
    channels, *kernel = filters.shape[1:]
    if math.prod(kernel) > _MOST_TAPS_TO_PAIR:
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
    """The same, on a grid that is long enough for no lag to wrap onto another."""
    axes, kernel = list(range(2, filters.ndim)), filters.shape[2:]
    spectra = torch.fft.fftn(filters, [2 * taps for taps in kernel], axes)
    lags = torch.fft.ifftn(torch.einsum("mc...,md...->cd...", spectra, spectra.conj()), dim=axes)
    for axis, taps in zip(axes, kernel, strict=True):
        lags = lags.roll(taps - 1, axis).narrow(axis, 0, 2 * taps - 1)
    return cast(Tensor, lags if filters.is_complex() else lags.real)


def _transform_lags(values: Tensor, axis: int, length: int, kept: int) -> Tensor:
    """The first ``kept`` terms of the ``length``-point DFT of the few lags along ``axis``."""
    reach = values.shape[axis] // 2
    if reach > 4 * math.log2(length):
        padded = F.pad(values.movedim(axis, -1), (0, -values.shape[axis] % length))
        wrapped = padded.unflatten(-1, (-1, length)).sum(-2).roll(-reach, -1)
        return torch.fft.fft(wrapped)[..., :kept].movedim(-1, axis)
    lags = torch.arange(-reach, reach + 1, device=values.device)
    turns = lags[:, None] * torch.arange(kept, device=values.device) % length
    angles = turns.to(values.real.dtype) * (-2 * math.pi / length)
    waves = torch.complex(angles.cos(), angles.sin())
    return (values.movedim(axis, -1).to(waves.dtype) @ waves).movedim(-1, axis)


def _scalar_inverse(matrices: Tensor, shift: Tensor) -> LinearMap:
    gains = (matrices.real.relu() + shift[:, None]).reciprocal()
    return lambda spectrum: scaled(spectrum, gains)


def _planar_product(matrices: Tensor) -> LinearMap:
    def multiply(spectrum: Tensor) -> Tensor:
        pairs = zip(matrices.unbind(1), spectrum.split(1, 1), strict=True)
        first, *rest = (column * plane for column, plane in pairs)
        return sum(rest, first)

    return multiply


def _planar_inverse(matrices: Tensor, shift: Tensor) -> LinearMap:
    """``L diag(d) Lᴴ`` at all frequencies together. Positive definite matrices need no pivoting."""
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


def _product(matrices: Tensor) -> LinearMap:
    """Large ones that the samples share act in real arithmetic: a CPU copies others one by one."""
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
