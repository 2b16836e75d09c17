"""One dense layer, a few samples at a time: ``kernel/matrix_coder.h``."""

from ctypes import c_void_p
from typing import cast

import numpy as np
import torch
from torch import Tensor

from deepadmm.backends.coder import Codes, LayerProblem, StepResult, StepSizes
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import Array, address, spread
from deepadmm.backends.native.base import NativeCoder
from deepadmm.backends.native.library import Kernel
from deepadmm.dictionaries.dense import MatrixOperator, RotatedOperator

# Each few samples read the whole matrix, so it must stay in the last-level cache.
_MOST_BYTES = 8 * 2**20
# One or two samples leave most of a register tile idle, which only a small matrix can afford.
_LEAST_BATCH, _MOST_BYTES_ALONE = 3, 2**19
# Steps are rough until one changes u by less than this fraction, far above their error of 2e-4.
_ROUGH_ABOVE = 3e-3
_SETTLED = 4.0


class MatrixCoder(NativeCoder):
    """Unless it is ``exact``, its first steps round their products to 16 bits."""

    densest = 0.6

    def __init__(self, kernel: Kernel, layer: LayerProblem, like: Tensor, exact: bool) -> None:
        super().__init__(kernel, [layer], like, exact or like.dtype != torch.float32)
        self._is_rough = not self.exact
        operator = cast(RotatedOperator, layer.operator)
        count, size = layer.shape[1], like.shape[1]
        atoms = np.ascontiguousarray(operator.matrix.numpy(force=True).T)
        eigenvalues = spread(operator.eigenvalues, size, self.dtype)
        l2 = None if layer.l2 is None else spread(layer.l2, count, self.dtype)
        shapes = [self.code_shape()] * 2 + [self.signal_shape] * 2
        self.state = [np.empty(shape, self.dtype) for shape in shapes]  # z, u, D̄z and D̄u
        self.make(
            "make_matrix_coder",
            c_void_p(address(atoms, [count, size], self.dtype)),
            c_void_p(address(eigenvalues, [size], self.dtype)),
            c_void_p(address(l2, [count], self.dtype)),
            count,
            size,
            library.State(*map(address, self.state, shapes, [self.dtype] * 4)),
        )

    @staticmethod
    def suits(layer: LayerProblem) -> bool:
        if not layer._replace(l2=None).is_plain:
            return False
        most = _MOST_BYTES if layer.shape[0] >= _LEAST_BATCH else _MOST_BYTES_ALONE
        return isinstance(layer.operator, MatrixOperator) and layer.operator.matrix.nbytes <= most

    def resume(self, start: Codes, signal: Tensor, step_sizes: StepSizes) -> None:
        (code,), (dual,) = start
        self._is_rough = False
        codes = [self.layers[0].scaled(code), dual]
        signals = map(self.layers[0].operator.synthesise, codes)
        for array, values in zip(self.state, [*codes, *signals], strict=True):
            array[:] = values.numpy(force=True)
        self.for_samples("read_iterate", library.Iterate(), None)

    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        report = super().advance(signal, step_sizes, steps, measure=measure, rows=rows)
        if measure and not self.exact:
            (last,) = report.step_norms
            self._is_rough &= _mostly(last.du_sq > _ROUGH_ABOVE**2 * last.u_sq)
            # Once z has settled, what is left of u's error only shrinks by α − 1 in each step.
            self.settles = _mostly(last.du_sq > _SETTLED * last.dz_sq)
        return report

    def request_full_step(self) -> None:
        self._is_rough = False

    def unload(self) -> Codes:
        z, u = map(torch.from_numpy, self.state[:2])
        return (z.div_(self.layers[0].norms),), (u,)

    def _scans(self, steps: int, measure: bool) -> Array:
        return np.full(steps, not self._is_rough)


def _mostly(flags: Tensor) -> bool:
    return 2 * int(flags.sum()) > len(flags)
