"""The lasso's loops: ``kernel/lasso_design.h`` and ``kernel/lasso_descent.h``."""

from ctypes import Structure, c_double, c_int64, c_void_p
from typing import Any

import numpy as np
import torch
from scipy import sparse

from deepadmm.backends.native.arrays import Array, address
from deepadmm.backends.native.library import Kernel, _fields

# With fewer entries of X than this for each, another thread costs more than it saves.
_ENTRIES_PER_THREAD = 100_000


class _Design(Structure):
    _fields_ = (
        *_fields(c_void_p, "values starts places origins offsets scales roots"),
        *_fields(c_int64, "rows columns row_major threads"),
    )


class _Columns(Structure):
    _fields_ = (("list", c_void_p), ("count", c_int64))


class _Subproblem(Structure):
    _fields_ = (
        *_fields(c_void_p, "code descent thresholds"),
        *_fields(c_double, "tolerance rough"),
        *_fields(c_int64, "cheap limit size positive passes"),
    )


class DesignMatrix:
    """``A = diag(roots) (X − origins − offsets) diag(scales)`` for X (n, p), which is not copied.

    X is a contiguous float64 array, or in canonical CSC form. Only its stored entries have the
    origins subtracted. The caller fills ``origins``, ``offsets`` and ``scales`` (p,) in place.
    """

    def __init__(self, kernel: Kernel, X: Any, roots: Array) -> None:
        self.kernel, self.shape, self.is_sparse = kernel, X.shape, sparse.issparse(X)
        rows, columns = X.shape
        self.origins, self.offsets = np.zeros((2, columns))
        self.scales = np.ones(columns)
        row_major = not self.is_sparse and not X.flags.f_contiguous
        starts, places = _compressed(X) if self.is_sparse else (None, None)
        values = np.require(X.data if self.is_sparse else X.ravel("K"), requirements=["C", "A"])
        self._arrays = values, starts, places, roots  # the kernel points into these
        self._design = _Design(
            address(values, [X.size], np.float64),
            address(starts, [columns + 1], np.int64),
            address(places, [X.size], np.int32),
            *(_doubles(each, columns) for each in (self.origins, self.offsets, self.scales)),
            _doubles(roots, rows),
            rows,
            columns,
            row_major,
            max(min(torch.get_num_threads(), X.size // _ENTRIES_PER_THREAD), 1),
        )

    def sums(self, columns: Array, weights: Array, *, squares: bool = False) -> Array:
        """Return the rows ``weights @ D`` and, if asked, ``weights @ D**2``.

        D is these columns of X − origins.
        """
        sums, listed = np.empty((1 + squares, len(columns))), _listed(columns, self.shape[1])
        arrays = _doubles(weights, self.shape[0]), squares, _doubles(sums.ravel(), sums.size)
        self.kernel("sum_columns", self._design, listed, *arrays)
        return sums

    def combine(self, columns: Array, factors: Array) -> Array:
        """Return ``(X − origins)[:, columns] @ factors``, (n,)."""
        total, listed = np.zeros(self.shape[0]), _listed(columns, self.shape[1])
        arrays = _doubles(factors, len(columns)), _doubles(total, len(total))
        self.kernel("combine_columns", self._design, listed, *arrays)
        return total

    def rough_gram(self, columns: Array, earlier: Array | None, kept: Array) -> Array | None:
        """Return AᵀA for these columns in float32, or None if X is sparse.

        The first columns are those at the places ``kept`` of the ``earlier`` result.
        """
        if self.is_sparse:
            return None
        gram = np.empty((len(columns),) * 2, np.float32)
        size = 0 if earlier is None else len(earlier)
        if len(kept) > len(columns):
            raise ValueError(f"Cannot keep {len(kept)} of {len(columns)} columns.")
        lists = _listed(columns, self.shape[1]), _listed(kept, size)
        arrays = _square(earlier, size), size, _square(gram, len(gram))
        self.kernel("extend_gram", self._design, *lists, *arrays)
        return gram

    def descend(
        self,
        columns: Array,
        gram: Array | None,
        code: Array,
        descent: Array,
        thresholds: Array,
        *,
        positive: bool,
        tolerance: float,
        rough: float,
        cheap: int,
        limit: int,
    ) -> int:
        """Improve ``code`` on these columns in place, and return the passes taken, up to ``limit``.

        ``gram`` is from ``rough_gram``, and ``descent`` is the columns' product with the residual.
        The ``tolerance`` on a coefficient's move is relaxed to ``rough`` after ``cheap`` passes.
        """
        if (gram is None) != self.is_sparse:
            raise ValueError("The native kernel needs a Gram matrix exactly if X is dense.")
        size, listed = len(columns), _listed(columns, self.shape[1])
        vectors = (_doubles(each, size) for each in (code, descent, thresholds))
        problem = _Subproblem(*vectors, tolerance, rough, cheap, limit, size, positive)
        self.kernel("descend_lasso", self._design, listed, _square(gram, size), problem)
        return int(problem.passes)


def _compressed(X: Any) -> tuple[Array, Array]:
    """Return the checked column starts and row indices of a CSC matrix, in the kernel's types."""
    starts, places = X.indptr.astype(np.int64), np.ascontiguousarray(X.indices)
    is_ordered = starts[0] == 0 and (np.diff(starts) >= 0).all()
    if not is_ordered or places.view(f"u{places.itemsize}").max(initial=0) >= X.shape[0]:
        raise ValueError("X is not a valid sparse matrix: an index is out of range.")
    return starts, places.astype(np.int32, copy=False)


def _doubles(array: Array, size: int) -> c_void_p:
    return c_void_p(address(array, [size], np.float64))


def _square(gram: Array | None, size: int) -> c_void_p:
    return c_void_p(address(gram, [size, size], np.float32))


def _listed(indices: Array, end: int) -> _Columns:
    if len(indices) and not 0 <= indices.min() <= indices.max() < end:
        raise ValueError(f"The native kernel needs indices from 0 to {end - 1}.")
    return _Columns(address(indices, [len(indices)], np.int64), len(indices))
