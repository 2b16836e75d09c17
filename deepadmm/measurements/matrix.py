"""Any linear measurement, given as a matrix."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, matched
from deepadmm.solver.checks import floating_tensor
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
        weight: float | None = None,
        signal_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(weight=weight)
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
        if signal.shape[1:].numel() != self.matrix.shape[1]:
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

    def normal_inverse(self, mu: Tensor, weight: Tensor, like: Tensor) -> LinearMap:
        matrix = matched(self.matrix, like)
        if matrix.is_complex() and not like.is_complex():
            matrix = torch.cat([matrix.real, matrix.imag])
        wide = matrix.shape[0] < matrix.shape[1]
        with full_precision(like):
            gram = matrix @ matrix.mH if wide else matrix.mH @ matrix
            small_inverse = _gram_inverse(gram, mu / weight)

        def apply(signal: Tensor) -> Tensor:
            flat = signal.flatten(1)
            if not wide:
                return (small_inverse(flat) / weight[..., None]).reshape(signal.shape)
            seen = _product(small_inverse(_product(flat, matrix.T)), matrix.conj())
            return ((flat - seen) / mu).reshape(signal.shape)

        return apply


def _gram_inverse(gram: Tensor, shift: Tensor) -> LinearMap:
    if not shift.ndim:
        inverse = shifted_inverse(gram, shift)
        return lambda values: _product(values, inverse.T)
    # Only solve gives each sample its own ρ, and it needs no gradient of the eigenvectors.
    eigenvalues, basis = torch.linalg.eigh(gram)
    diagonal = shift[:, None] + eigenvalues.relu()
    return lambda values: _product(_product(values, basis.conj()) / diagonal, basis.T)


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(rows.dtype, matrix.dtype)
    with full_precision(rows):
        return rows.to(dtype) @ matrix.to(dtype)
