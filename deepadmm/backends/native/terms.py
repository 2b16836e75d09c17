"""The groups, weights, l1 and l2 of a penalty, in the layout of ``kernel/penalty.h``."""

import numpy as np
from numpy.typing import DTypeLike

from deepadmm.backends.coder import LayerProblem
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import Array, address, channels_last, spread


class PenaltyTerms:
    """This owns the arrays that ``structure`` points to, so it must outlive the C++ coder."""

    def __init__(self, layer: LayerProblem, dtype: DTypeLike) -> None:
        atoms = layer.shape[1]
        if layer.group < 1 or atoms % layer.group:
            raise ValueError(f"{atoms} atoms cannot be divided into groups of {layer.group}.")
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
    """Return the weights as (batch, positions, atoms). A broadcast axis has length 1."""
    if layer.weights is None:
        return np.ones((1, 1, 1))
    weights = layer.weights.expand(layer.shape)
    kept = [slice(None if stride else 1) for stride in weights.stride()]
    positions = zip(weights.stride()[2:], layer.shape[2:], strict=True)
    if any(stride and size > 1 for stride, size in positions):
        kept = kept[:2]
    weights = weights[tuple(kept)]
    return channels_last(weights).reshape(len(weights), -1, weights.shape[1])
