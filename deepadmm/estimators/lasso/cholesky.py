"""A Cholesky factor that is updated in place as variables are added and removed."""

import numpy as np
from scipy.linalg import lapack

from deepadmm.estimators.lasso.design import Vector

_QR_BLOCK = 16


class Cholesky:
    """The upper triangular R with ``RᵀR = M``. It is stored in the corner of a larger array."""

    def __init__(self) -> None:
        self.size, self._store = 0, np.zeros((0, 0))

    def solve(self, right: Vector) -> Vector:
        """Return ``M⁻¹ right``."""
        return self._substitute(self._substitute(right, transposed=True), transposed=False)

    def append(self, border: Vector, ridge: float) -> None:
        """Append the columns ``border`` (size + new, new) to M, plus ``ridge`` on the diagonal."""
        old, size = self.size, len(border)
        side = self._substitute(border[:old], transposed=True)
        corner, failed = lapack.dpotrf(border[old:] - side.T @ side + ridge * np.eye(size - old))
        if failed:
            raise np.linalg.LinAlgError("the new columns depend on the others")
        if size > len(self._store):
            larger = np.zeros((size * 3 // 2, size * 3 // 2), order="F")
            larger[:old, :old] = self._store[:old, :old]
            self._store = larger
        self._store[:old, old:size], self._store[old:size, old:size] = side, corner
        self.size = size

    def remove(self, leaving: np.ndarray) -> None:
        """Remove the variables where ``leaving`` is true. A QR update absorbs their rows of R."""
        first = int(leaving.argmax())
        later = first + np.flatnonzero(~leaving[first:])
        self.size = size = first + len(later)
        if len(later):
            columns = self._store.T[later, : len(leaving)]
            triangle, rows = columns.take(later, axis=1).T, columns[:, leaving].T
            block = min(_QR_BLOCK, len(later))
            self._store[:first, first:size] = columns[:, :first].T
            rotated = lapack.dtpqrt(0, block, triangle, rows, overwrite_a=True)[0]
            self._store[first:size, first:size] = rotated

    def _substitute(self, right: Vector, *, transposed: bool) -> Vector:
        if not self.size:
            return right
        solved: Vector = lapack.dtrtrs(self._store[:, : self.size], right, trans=transposed)[0]
        return solved
