"""Any linear measurement, given as a matrix."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, SignalSolve
from deepadmm.measurements.constants import matched, remembered
from deepadmm.solver.checks import floating_tensor, is_constant
from deepadmm.solver.tensors import LinearMap, full_precision, shifted_inverse


class Matrix(Measurement):
    """``s = W z₀``, with W of shape (measurements, signal_size) and s of (batch, measurements).

    Under a convolutional dictionary, ``signal_shape`` gives one sample's (channels, *size).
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
        theirs, ours = ([n for n in s if n != 1] for s in (signal.shape[1:], self.signal_shape))
        reordered = theirs != ours and sorted(theirs) == sorted(ours)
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

    _closed_form_of = (forward,)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """``fit + Wᴴ(WWᴴ + μ/w)⁻¹ (data − W fit)``."""
        matrix = matched(self.matrix, like)
        as_real = matrix.is_complex() and not like.is_complex()
        gain = _gain(matrix, mu / weight, as_real)

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            miss = data - _product(fit.flatten(1), matrix.T)
            miss = torch.cat([miss.real, miss.imag], 1) if as_real else miss
            return fit + gain(miss).reshape(fit.shape)

        return solve


def _gain(matrix: Tensor, shift: Tensor, as_real: bool) -> LinearMap:
    """``Wᴴ(WWᴴ + shift)⁻¹`` on rows. A Gram matrix has half the digits, so it is in float64."""
    dtype = matrix.real.dtype if as_real else matrix.dtype

    def precise(matrix: Tensor) -> Tensor:
        matrix = torch.cat([matrix.real, matrix.imag]) if as_real else matrix
        widest = torch.float32 if matrix.device.type == "mps" else torch.float64
        return matrix.to(torch.promote_types(matrix.dtype, widest))

    with full_precision(matrix):
        # Eigenvectors serve every shift, but have no safe gradient and wait for a GPU. Only solve
        # gives each sample its own shift, and it needs no gradient.
        if shift.ndim or is_constant(matrix):
            enter, energies, leave = remembered(
                matrix, ("spectrum", as_real), lambda source: _spectrum(precise(source), dtype)
            )
            diagonal = (shift[..., None] + energies).reciprocal()
            return lambda rows: _product(_product(rows, enter) * diagonal, leave)
        exact = precise(matrix)
        if len(exact) < exact.shape[1]:
            gain = (exact.mH @ shifted_inverse(exact @ exact.mH, shift)).to(dtype)
        else:
            gain = (shifted_inverse(exact.mH @ exact, shift) @ exact.mH).to(dtype)
    return lambda rows: _product(rows, gain.T)


def _spectrum(matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """(A, e, B) with ``(Wᴴ(WWᴴ + shift)⁻¹)ᵀ = A diag(1 / (shift + e)) B``."""
    if len(matrix) < matrix.shape[1]:
        energies, basis = torch.linalg.eigh(matrix @ matrix.mH)
        enter, leave = basis.conj(), basis.T @ matrix.conj()
    else:
        energies, basis = torch.linalg.eigh(matrix.mH @ matrix)
        enter, leave = (matrix @ basis).conj(), basis.T
    enter, leave = (part.to(dtype).resolve_conj() for part in (enter, leave))
    return enter, energies.relu().to(enter.real.dtype), leave


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(rows.dtype, matrix.dtype)
    with full_precision(rows):
        return rows.to(dtype) @ matrix.to(dtype)
