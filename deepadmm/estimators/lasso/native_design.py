"""A design whose products the native kernel computes from X itself, with no centred copy."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from deepadmm.backends.native.lasso import DesignMatrix
from deepadmm.backends.native.library import Kernel, current_kernel
from deepadmm.estimators.lasso.design import Design, Indices, Vector, copied_design, dot

# A variance is a difference of two sums, which must keep this fraction of their size.
_CANCELLATION = 1e-6


class NativeDesign(Design):
    """Subtracts an entry of each column as X is read, and the rest of the mean from each product.

    ``is_accurate`` is false if that entry is too far from the mean.
    """

    def __init__(self, kernel: Kernel, X: Any, weights: Vector, intercept: bool) -> None:
        X = _readable(X)
        self._given, self._roots = (X, weights, intercept), np.sqrt(weights)
        self.matrix = matrix = DesignMatrix(kernel, X, self._roots)  # it checks X's indices
        matrix.origins[:] = _origins(X, weights) if intercept else 0
        firsts, seconds = matrix.sums(np.arange(X.shape[1]), weights, squares=True)
        matrix.offsets[:] = firsts if intercept else 0
        squares = seconds - matrix.offsets**2
        super().__init__(len(weights), matrix.origins + matrix.offsets, squares)
        matrix.scales[:] = self.varies / self.norms
        self.is_accurate = bool((squares >= _CANCELLATION * seconds).all())

    def times(self, columns: Indices, values: Vector) -> Vector:
        factors = values * self.matrix.scales[columns]
        offset = dot(factors, self.matrix.offsets[columns])
        # A row of zero weight may hold any values, and so its product may have overflowed.
        fitted = np.where(self._roots > 0, self.matrix.combine(columns, factors) - offset, 0)
        return self._roots * fitted

    def correlate(self, signal: Vector) -> Vector:
        return self.correlate_with(np.arange(self.shape[1]), signal)

    def correlate_with(self, columns: Indices, signal: Vector) -> Vector:
        """Return ``A[:, columns]ᵀ signal``."""
        matrix, weighted = self.matrix, self._roots * signal
        products = matrix.sums(columns, weighted)[0] - matrix.offsets[columns] * weighted.sum()
        return products * matrix.scales[columns]

    def gram(self, left: Indices | slice, right: Indices | slice) -> Vector:
        return self._copy.gram(left, right)

    @cached_property
    def _copy(self) -> Design:
        return copied_design(*self._given)


def design_in_place(X: Any, weights: Vector, intercept: bool) -> Design:
    """Return a ``NativeDesign`` if it can be used, or else a design that copies X."""
    if X.shape[0] < 2**31 and (kernel := current_kernel()):
        design = NativeDesign(kernel, X, weights, intercept)
        if design.is_accurate:
            return design
    return copied_design(X, weights, intercept)


def _readable(X: Any) -> Any:
    """Return X as a contiguous array or a canonical CSC matrix. Copy it only if necessary."""
    if not sparse.issparse(X):
        return X if X.flags.forc else X.copy("K")
    X = X.tocsc()
    if not X.has_canonical_format or len(X.data) > X.nnz:
        X = X.copy()
        X.sum_duplicates()
    return X


def _origins(X: Any, weights: Vector) -> Vector:
    """Return the heaviest row, with zeros for the columns that omit a row of any weight."""
    if not sparse.issparse(X):
        return np.asarray(X[weights.argmax()])
    origins = np.zeros(X.shape[1])
    long = np.flatnonzero(np.diff(X.indptr) >= np.count_nonzero(weights))
    if len(long):
        entries = X[:, long][weights > 0].toarray()
        origins[long] = entries[weights[weights > 0].argmax()] * entries.all(axis=0)
    return origins
