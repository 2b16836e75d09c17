"""Any linear measurement, given as a matrix."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, SignalSolve
from deepadmm.measurements.constants import cached, cached_on_device, forget_if_changed, matched
from deepadmm.utils.checks import floating_tensor, is_constant
from deepadmm.utils.tensors import LinearMap, full_precision, shifted_inverse


class Matrix(Measurement):
    """``s = W z₀``, where W is (measurements, signal_size) and s is (batch, measurements).

    With a convolutional dictionary, pass one sample's (channels, *size) as ``signal_shape``.

    A matrix that needs no gradient is factorised at its first use, and again after it changes. On
    an accelerator, an in-place write through ``.data`` cannot be detected without waiting, so it
    makes the fixed iterations return NaN. Write under ``torch.no_grad()`` instead, or call
    ``torch.autograd.graph.increment_version(matrix)`` afterwards.
    """

    matrix: Tensor

    def __init__(
        self,
        matrix: Tensor,
        *,
        weight: Amount = None,
        loss: str = "l2",
        radius: Amount = None,
        signal_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(weight=weight, loss=loss, radius=radius)
        matrix = floating_tensor("matrix", matrix)
        if matrix.ndim != 2:
            raise ValueError(
                f"matrix must be (measurements, signal_size), got {tuple(matrix.shape)}"
            )
        self.signal_shape = tuple(signal_shape or matrix.shape[1:])
        if math.prod(self.signal_shape) != matrix.shape[1]:
            raise ValueError(
                f"signal_shape {self.signal_shape} does not have {matrix.shape[1]} entries, "
                "one for each column of the matrix"
            )
        self.register_buffer("matrix", matrix)

    def forward(self, signal: Tensor) -> Tensor:
        given, expected = ([n for n in s if n != 1] for s in (signal.shape[1:], self.signal_shape))
        reordered = given != expected and sorted(given) == sorted(expected)
        if signal.shape[1:].numel() != self.matrix.shape[1] or reordered:
            raise ValueError(
                f"signal must have samples of shape {self.signal_shape}, got {tuple(signal.shape)}"
            )
        return _product(signal.flatten(1), matched(self.matrix, signal).T)

    def adjoint(self, data: Tensor) -> Tensor:
        return _product(data, matched(self.matrix, data).conj()).unflatten(1, self.signal_shape)

    def observed(self, data: Tensor) -> Tensor:
        if data.shape[1:] != self.matrix.shape[:1]:
            raise ValueError(
                f"signal must have shape (batch, {len(self.matrix)}), one entry for each row "
                f"of the matrix; got {tuple(data.shape)}"
            )
        return data

    def check_data_term(self, data: Tensor, *, wait: bool = False) -> None:
        super().check_data_term(data, wait=wait)
        if wait:
            forget_if_changed(self.matrix)

    def placed_like(self, data: Tensor) -> Self:
        """Do not copy a matrix on an accelerator, because its factors are cached under it."""
        placed = super().placed_like(data)
        if placed is not self and not (self.matrix.is_cpu or data.is_cpu):
            placed.matrix = self.matrix
        return placed

    _closed_form_of = (forward,)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """Use ``fit + Wᴴ(WWᴴ + μ/w)⁻¹ (data − W fit)``."""
        matrix = matched(self.matrix, like)
        as_real = matrix.is_complex() and not like.is_complex()
        gain = _gain(matrix if self.matrix.is_cpu else self.matrix, matrix, mu / weight, as_real)

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            residual = data - _product(fit.flatten(1), matrix.T)
            residual = torch.cat([residual.real, residual.imag], 1) if as_real else residual
            return fit + gain(residual).reshape(fit.shape)

        return solve


def _gain(source: Tensor, matrix: Tensor, shift: Tensor, as_real: bool) -> LinearMap:
    """Return ``Wᴴ(WWᴴ + shift)⁻¹`` on rows. WWᴴ loses half the digits, so it is in float64.

    ``matrix`` is W for this pass. It may be a temporary copy of ``source``, which keys the cache.
    """
    dtype = matrix.real.dtype if as_real else matrix.dtype

    def precise(matrix: Tensor) -> Tensor:
        matrix = torch.cat([matrix.real, matrix.imag]) if as_real else matrix
        widest = torch.float32 if matrix.device.type == "mps" else torch.float64
        return matrix.to(torch.promote_types(matrix.dtype, widest))

    def spectrum(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _spectrum(precise(values.to(matrix)), dtype)

    with full_precision(matrix):
        # An eigenbasis serves every shift, but it has no safe gradient and waits for a GPU. Only
        # solve gives each sample its own shift, and solve needs no gradient.
        key = "spectrum", as_real, matrix.device, matrix.dtype
        found = cached_on_device(source, key, spectrum)
        if found is not None:
            (first, eigenvalues, second), is_valid = found
            eigenvalues = torch.where(is_valid.to(eigenvalues.device), eigenvalues, torch.nan)
        elif shift.ndim or is_constant(matrix):
            first, eigenvalues, second = cached(matrix, key, spectrum)
        else:  # invert the smaller Gram matrix by LU
            exact = precise(matrix)
            if len(exact) < exact.shape[1]:
                gain = (exact.mH @ shifted_inverse(exact @ exact.mH, shift)).to(dtype)
            else:
                gain = (shifted_inverse(exact.mH @ exact, shift) @ exact.mH).to(dtype)
            return lambda rows: _product(rows, gain.T)
        diagonal = (shift[..., None] + eigenvalues).reciprocal()
    return lambda rows: _product(_product(rows, first) * diagonal, second)


def _spectrum(matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Return (A, e, B) such that ``(Wᴴ(WWᴴ + shift)⁻¹)ᵀ = A diag(1 / (shift + e)) B``."""
    if len(matrix) < matrix.shape[1]:
        eigenvalues, basis = torch.linalg.eigh(matrix @ matrix.mH)
        first, second = basis.conj(), basis.T @ matrix.conj()
    else:
        eigenvalues, basis = torch.linalg.eigh(matrix.mH @ matrix)
        first, second = (matrix @ basis).conj(), basis.T
    first, second = (part.to(dtype).resolve_conj() for part in (first, second))
    return first, eigenvalues.relu().to(first.real.dtype), second


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(rows.dtype, matrix.dtype)
    with full_precision(rows):
        return rows.to(dtype) @ matrix.to(dtype)
