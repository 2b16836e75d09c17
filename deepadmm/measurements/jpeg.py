"""JPEG's quantised block DCT."""

import math

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, SignalSolve, matched
from deepadmm.solver.checks import floating_tensor, readable_now
from deepadmm.solver.tensors import full_precision, widened

BLOCK = 8
# A file stores the transform of its pixels less this, for pixels in [0, 1].
LEVEL_SHIFT = 128 / 255


class Jpeg(Measurement):
    """``|W z₀ − s| ≤ table / 2``, where W is the orthonormal 8×8 block DCT.

    s is (batch, channels, H, W): each block's dequantised coefficients lie where its pixels do.
    ``table`` holds the quantisation steps in the signal's units, as (8, 8), (channels, 8, 8) or
    (batch, channels, 8, 8).
    """

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        table = floating_tensor("table", table)
        if table.shape[-2:] != (BLOCK, BLOCK) or table.ndim > 4:
            raise ValueError(f"table must end in (8, 8), got {tuple(table.shape)}")
        if readable_now(table) and (table <= 0).any():
            raise ValueError("table must hold positive quantisation steps")
        self.register_buffer("table", table)

    def forward(self, signal: Tensor) -> Tensor:
        return _transform_blocks(self.observed(signal), _dct_matrix(signal))

    def adjoint(self, data: Tensor) -> Tensor:
        return _transform_blocks(self.observed(data), _dct_matrix(data).T)

    def observed(self, data: Tensor) -> Tensor:
        if data.ndim != 4 or data.shape[2] % BLOCK or data.shape[3] % BLOCK or data.is_complex():
            raise ValueError(
                "signal must be real, of shape (batch, channels, H, W) with H and W multiples "
                f"of 8; got {tuple(data.shape)}"
            )
        leading = zip(self.table.shape[-3::-1], data.shape[1::-1], strict=False)
        if any(ours not in (1, theirs) for ours, theirs in leading):
            raise ValueError(
                f"table of shape {tuple(self.table.shape)} does not fit "
                f"a signal of shape {tuple(data.shape)}"
            )
        return data

    def quantise(self, signal: Tensor) -> Tensor:
        """The s that an encoder would store for ``signal``."""
        steps = self._steps(signal)
        return (self.forward(signal) / steps).round() * steps

    def project(self, signal: Tensor, data: Tensor) -> Tensor:
        """The nearest signal whose coefficients quantise to ``data``."""
        half_step = self._steps(data) / 2
        return self.adjoint(data + (self.forward(signal) - data).clamp(-half_step, half_step))

    @property
    def _has_dual(self) -> bool:
        return False

    def _signal_solve(self, mu: Tensor, rho: Tensor, like: Tensor) -> SignalSolve:
        return self.project

    def _steps(self, like: Tensor) -> Tensor:
        return matched(self.table, like).tile(like.shape[-2] // BLOCK, like.shape[-1] // BLOCK)


def _dct_matrix(like: Tensor) -> Tensor:
    index = torch.arange(BLOCK, device=like.device, dtype=widened(like).dtype)
    waves = torch.cos(math.pi / BLOCK * index[:, None] * (index + 0.5))
    return waves / waves.norm(dim=1, keepdim=True)


def _transform_blocks(planes: Tensor, matrix: Tensor) -> Tensor:
    with full_precision(planes):
        across = (widened(planes).unflatten(-1, (-1, BLOCK)) @ matrix.T).flatten(-2)
        return (matrix @ across.unflatten(-2, (-1, BLOCK))).flatten(-3, -2)
