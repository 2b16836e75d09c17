"""Sparse arrays with samples first, as one matrix that ``scipy.sparse.load_npz`` reads."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepadmm.io.arrays import write_arrays

_MEMBERS = ("format", "shape", "data", "indices", "indptr")


class SparseArray(NamedTuple):
    """``indices`` is (axes, nonzeros)."""

    shape: Sequence[int]
    indices: np.ndarray
    values: np.ndarray

    def flattened(self) -> sparse.csr_array:
        columns = np.ravel_multi_index(tuple(self.indices[1:]), self.shape[1:])
        shape = self.shape[0], math.prod(self.shape[1:])
        return sparse.csr_array((self.values, (self.indices[0], columns)), shape)


def write_sparse_arrays(
    path: Path, arrays: Mapping[str, SparseArray], dense: Mapping[str, np.ndarray] | None = None
) -> None:
    """A row for each sample, with the arrays side by side. ``NAME_shape`` is each one's shape.

    The ``dense`` arrays lie beside the matrix, for ``np.load``.
    """
    matrix = sparse.hstack([array.flattened() for array in arrays.values()], format="csr")
    members = {name: np.asarray(getattr(matrix, name)) for name in _MEMBERS}
    shapes = {f"{name}_shape": np.array(array.shape) for name, array in arrays.items()}
    write_arrays(path, {**members, **shapes, **(dense or {})})
