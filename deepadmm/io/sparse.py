"""Sparse arrays, written as one matrix that ``scipy.sparse.load_npz`` reads."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepadmm.io.arrays import write_arrays

_MEMBERS = ("format", "shape", "data", "indices", "indptr")


class SparseArray(NamedTuple):
    """A sparse array with samples on its first axis. ``indices`` has shape (axes, nonzeros)."""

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
    """Write one matrix that has a row for each sample, with the flattened arrays side by side.

    The entry ``NAME_shape`` holds each array's shape. ``np.load`` reads it and the ``dense``
    arrays.
    """
    matrix = sparse.hstack([array.flattened() for array in arrays.values()], format="csr")
    members = {name: np.asarray(getattr(matrix, name)) for name in _MEMBERS}
    shapes = {f"{name}_shape": np.array(array.shape) for name, array in arrays.items()}
    write_arrays(path, {**members, **shapes, **(dense or {})})
