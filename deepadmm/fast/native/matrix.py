"""One dense layer, a few samples at a time: ``kernel/matrix_coder.h``."""

from ctypes import c_void_p
from typing import cast

import numpy as np
import torch
from torch import Tensor

from deepadmm.dictionaries.dense import MatrixOperator, RotatedOperator
from deepadmm.fast.coder import Codes, Layer
from deepadmm.fast.native import library
from deepadmm.fast.native.arrays import address, spread
from deepadmm.fast.native.base import NativeCoder
from deepadmm.fast.native.library import Kernel

# Each few samples read the whole matrix, so it must stay in the last-level cache.
_MOST_BYTES = 8 * 2**20
# One or two samples leave most of a register tile idle, which only a small matrix can afford.
_LEAST_BATCH, _MOST_BYTES_ALONE = 3, 2**19


class MatrixCoder(NativeCoder):
    densest = 0.6

    def __init__(self, kernel: Kernel, layer: Layer, like: Tensor) -> None:
        super().__init__(kernel, [layer], like, exact=True)
        operator = cast(RotatedOperator, layer.operator)
        count, size = layer.shape[1], like.shape[1]
        atoms = np.ascontiguousarray(operator.matrix.numpy(force=True).T)
        eigenvalues = spread(operator.eigenvalues, size, self.dtype)
        shapes = [self.code_shape()] * 2 + [self.signal_shape] * 2
        self.state = [np.zeros(shape, self.dtype) for shape in shapes]  # z, u, D̄z and D̄u
        self.make(
            "make_matrix_coder",
            c_void_p(address(atoms, [count, size], self.dtype)),
            c_void_p(address(eigenvalues, [size], self.dtype)),
            count,
            size,
            library.State(*map(address, self.state, shapes, [self.dtype] * 4)),
        )

    @staticmethod
    def suits(layer: Layer) -> bool:
        most = _MOST_BYTES if layer.shape[0] >= _LEAST_BATCH else _MOST_BYTES_ALONE
        return isinstance(layer.operator, MatrixOperator) and layer.operator.matrix.nbytes <= most

    def resume(self, start: Codes, signal: Tensor, rho: Tensor) -> None:
        (code,), (dual,) = start
        codes = [self.layers[0].scaled(code), dual]
        signals = map(self.layers[0].operator.synthesise, codes)
        for array, values in zip(self.state, [*codes, *signals], strict=True):
            array[:] = values.numpy(force=True)

    def unload(self) -> Codes:
        z, u = map(torch.from_numpy, self.state[:2])
        return (z.div_(self.layers[0].norms),), (u,)
