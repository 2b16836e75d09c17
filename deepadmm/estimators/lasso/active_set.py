"""An active-set solver of ``min ½ zᵀGz − cᵀz + Σ t_j |z_j|``, exact to rounding error.

For fixed signs of z, the minimiser solves a linear system. The solver searches for those signs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from deepadmm.estimators.lasso.design import Indices, Vector

# Each step has a proximal term of this weight, which does not change the minimiser. Dependent
# columns then need no special case: the step moves along them until a coefficient reaches zero.
_PROXIMAL_WEIGHT = 1e-12
_MIN_GAIN = 1e-13
_MIN_ENTERING = 8
_EXACT_STEPS = 50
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


class ActiveSet:
    """The positions ``members`` where z is nonzero, with its ``values`` and ``signs`` there.

    ``factor`` is the Cholesky factor of G, restricted to the members.
    """

    def __init__(self) -> None:
        self.members: Indices = np.empty(0, np.intp)
        self.signs, self.values, self.factor = np.empty(0), np.empty(0), Cholesky()

    def add(self, gram: Vector, entering: Indices, signs: Vector, values: Vector) -> None:
        """Add members. If the factorisation fails numerically, try again with the first half."""
        members = np.concatenate([self.members, entering])
        try:
            self.factor.append(gram[entering].take(members, axis=1).T, _PROXIMAL_WEIGHT)
        except np.linalg.LinAlgError:
            if half := len(entering) // 2:
                self.add(gram, entering[:half], signs[:half], values[:half])
            return
        self.members, self.signs = members, np.concatenate([self.signs, signs])
        self.values = np.concatenate([self.values, values])

    def drop(self, leaving: np.ndarray) -> None:
        """Drop the members where the mask ``leaving`` is true."""
        self.factor.remove(leaving)
        self.members = self.members[~leaving]
        self.signs, self.values = self.signs[~leaving], self.values[~leaving]


class Quadratic(NamedTuple):
    """The problem's G (which has a unit diagonal), c and t.

    ``slack`` is the error in a correlation that rounding can explain. The larger ``tolerance`` is
    accepted after many steps, because nearly dependent columns make the last digits slow to reach.
    """

    gram: Vector
    correlations: Vector
    thresholds: Vector
    positive: bool
    slack: float
    tolerance: float
    rank: int  # an upper bound on the rank of G

    def minimise(self, active: ActiveSet, limit: int) -> tuple[int, bool]:
        """Update ``active`` for up to ``limit`` steps. Return their number, and True if optimal."""
        if not len(self.gram):
            return 1, True
        for step in range(1, limit + 1):
            self._descend(active)
            descent = self._descent(active.members, active.values)
            excess = (descent if self.positive else np.abs(descent)) - self.thresholds
            violation = np.abs(excess[active.members]).max(initial=0)
            excess[active.members] = 0
            slack = self.slack + 1e-15 * np.abs(active.values).sum()
            slack = slack if step < _EXACT_STEPS else max(slack, self.tolerance)
            entering = np.flatnonzero(excess > slack)
            if len(entering):
                size = len(active.members)
                room = max(min(size, self.rank - size), _MIN_ENTERING)
                entering = entering[np.argsort(-excess[entering], kind="stable")[:room]]
                active.add(self.gram, entering, np.sign(descent[entering]), np.zeros(len(entering)))
            elif violation <= slack:
                return step, True
        return limit, False

    def _descend(self, active: ActiveSet) -> None:
        """Move to a lower point that minimises the objective on its own active set."""
        target, wrong = self._solve_signed(active)
        if wrong.any():
            # Dropping every wrong sign at once is quick, and nearly always lowers the objective.
            members, signs, values = active.members, active.signs, active.values
            while wrong.any():
                active.drop(wrong)
                target, wrong = self._solve_signed(active)
            before = self._value(members, values)
            if self._value(active.members, target) >= before - _MIN_GAIN * abs(before):
                lost = ~np.isin(members, active.members)
                active.add(self.gram, members[lost], signs[lost], values[lost])
                target = self._descend_safely(active)
        active.values = target

    def _descend_safely(self, active: ActiveSet) -> Vector:
        """Stop each step where a value first reaches zero, which always lowers the objective."""
        target, wrong = self._solve_signed(active)
        while wrong.any():
            here = active.values
            distances = np.where(wrong & (here != 0), here - target, 1)
            fractions = np.where(wrong, here / distances, np.inf)
            active.values = here + min(fractions.min(), 1.0) * (target - here)
            active.drop(fractions <= fractions.min())
            target, wrong = self._solve_signed(active)
        return target

    def _solve_signed(self, active: ActiveSet) -> tuple[Vector, np.ndarray]:
        """Return the minimiser for the current signs, and a mask of where it breaks them."""
        members = active.members
        right = self.correlations[members] - self.thresholds[members] * active.signs
        target = active.factor.solve(right + _PROXIMAL_WEIGHT * active.values)
        return target, target * active.signs <= 0

    def _descent(self, members: Indices, values: Vector) -> Vector:
        """Return the negative gradient ``c − Gz``."""
        if 4 * len(members) < len(self.gram):
            return self.correlations - values @ self.gram[members]
        code = np.zeros(len(self.gram))
        code[members] = values
        descent: Vector = self.correlations - blas.dsymv(1.0, self.gram.T, code)
        return descent

    def _value(self, members: Indices, values: Vector) -> float:
        mean_descent = (self.correlations + self._descent(members, values))[members] / 2
        return float(self.thresholds[members] @ np.abs(values) - mean_descent @ values)
