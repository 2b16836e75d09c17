"""A penalty beyond plain bounds, as ``kernel/penalty.h`` reads it."""

import numpy as np
from numpy.typing import DTypeLike

from deepadmm.backends.coder import LayerProblem
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import Array, address, channels_last, spread


class PenaltyTerms:
    """It owns the arrays that ``structure`` points to, and so must outlast the kernel's coder."""

    def __init__(self, layer: LayerProblem, dtype: DTypeLike) -> None:
        atoms = layer.shape[1]
        if layer.group < 1 or atoms % layer.group:
            raise ValueError(f"groups of {layer.group} do not divide {atoms} atoms")
        self.l1, self.l2 = (
            np.zeros(atoms, dtype) if values is None else spread(values, atoms, dtype)
            for values in (layer.l1, layer.l2)
        )
        self.weights = _weights(layer).astype(dtype, "C", copy=False)
        shape = self.weights.shape
        strides = shape[1] * shape[2], shape[2], 1
        self.structure = library.Terms(
            address(self.l1, [atoms], dtype),
            address(self.l2, [atoms], dtype),
            address(self.weights, shape, dtype),
            *(stride if size > 1 else 0 for stride, size in zip(strides, shape, strict=True)),
            layer.group,
        )


def _weights(layer: LayerProblem) -> Array:
    """(batch, positions, atoms), where an axis along which they are constant has length 1."""
    if layer.weights is None:
        return np.ones((1, 1, 1))
    weights = layer.weights.expand(layer.shape)
    kept = [slice(None if stride else 1) for stride in weights.stride()]
    if any(
        stride and size > 1
        for stride, size in zip(weights.stride()[2:], layer.shape[2:], strict=True)
    ):
        kept = kept[:2]
    weights = weights[tuple(kept)]
    return channels_last(weights).reshape(len(weights), -1, weights.shape[1])
