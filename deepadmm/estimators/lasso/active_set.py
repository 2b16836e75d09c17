"""``min ½ zᵀGz − cᵀz + Σ t_j |z_j|``, to rounding error. Once its signs are known, it is linear."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from deepadmm.estimators.lasso.cholesky import Cholesky
from deepadmm.estimators.lasso.design import Indices, Vector

# Each step is held to the last point by this weight, which leaves the minimiser where it is.
# Dependent columns then need no case of their own: the step runs along them until one is zero.
_TETHER = 1e-12
_CLEAR_GAIN = 1e-13
_FEWEST_ENTERING = 8
_PATIENCE = 50


class Support:
    """The nonzero ``values`` of z at the positions ``members``, and the ``signs`` that they keep.

    ``factor`` is that of G on the members.
    """

    def __init__(self) -> None:
        self.members: Indices = np.empty(0, np.intp)
        self.signs, self.values, self.factor = np.empty(0), np.empty(0), Cholesky()

    def add(self, gram: Vector, entering: Indices, signs: Vector, values: Vector) -> None:
        """Add members, or as many of the first as rounding lets the factor tell apart."""
        members = np.concatenate([self.members, entering])
        try:
            self.factor.append(gram[entering].take(members, axis=1).T, _TETHER)
        except np.linalg.LinAlgError:
            if half := len(entering) // 2:
                self.add(gram, entering[:half], signs[:half], values[:half])
            return
        self.members, self.signs = members, np.concatenate([self.signs, signs])
        self.values = np.concatenate([self.values, values])

    def drop(self, leaving: np.ndarray) -> None:
        """Drop the members that a mask marks."""
        self.factor.remove(leaving)
        kept = ~leaving
        self.members, self.signs, self.values = (
            self.members[kept],
            self.signs[kept],
            self.values[kept],
        )


class Quadratic(NamedTuple):
    """G with a unit diagonal, c and t.

    ``slack`` is the error in a correlation that rounding can explain. ``tolerance`` is the error to
    settle for where nearly dependent columns make the last digits slow.
    """

    gram: Vector
    correlations: Vector
    thresholds: Vector
    positive: bool
    slack: float
    tolerance: float
    rank: int  # at least that of G

    def minimise(self, support: Support, limit: int) -> tuple[int, bool]:
        """Move ``support`` by at most ``limit`` steps: how many, and whether it is then optimal."""
        if not len(self.gram):
            return 1, True
        for step in range(1, limit + 1):
            self._descend(support)
            pull = self._pull(support.members, support.values)
            excess = (pull if self.positive else np.abs(pull)) - self.thresholds
            unsettled = np.abs(excess[support.members]).max(initial=0)
            excess[support.members] = 0
            slack = self.slack + 1e-15 * np.abs(support.values).sum()
            slack = slack if step < _PATIENCE else max(slack, self.tolerance)
            entering = np.flatnonzero(excess > slack)
            if len(entering):
                size = len(support.members)
                room = max(min(size, self.rank - size), _FEWEST_ENTERING)
                entering = entering[np.argsort(-excess[entering], kind="stable")[:room]]
                support.add(self.gram, entering, np.sign(pull[entering]), np.zeros(len(entering)))
            elif unsettled <= slack:
                return step, True
        return limit, False

    def _descend(self, support: Support) -> None:
        """Go to a better point, which is the minimiser on its own support."""
        goal, wrong = self._goal(support)
        if wrong.any():
            # Dropping every wrong sign at once is quick, and nearly always goes downhill.
            members, signs, values = support.members, support.signs, support.values
            while wrong.any():
                support.drop(wrong)
                goal, wrong = self._goal(support)
            before = self._value(members, values)
            if self._value(support.members, goal) >= before - _CLEAR_GAIN * abs(before):
                lost = ~np.isin(members, support.members)
                support.add(self.gram, members[lost], signs[lost], values[lost])
                goal = self._descend_with_care(support)
        support.values = goal

    def _descend_with_care(self, support: Support) -> Vector:
        """Stopping wherever a value reaches zero always goes downhill."""
        goal, wrong = self._goal(support)
        while wrong.any():
            here = support.values
            reach = np.where(wrong, here / np.where(wrong & (here != 0), here - goal, 1), np.inf)
            support.values = here + min(reach.min(), 1.0) * (goal - here)
            support.drop(reach <= reach.min())
            goal, wrong = self._goal(support)
        return goal

    def _goal(self, support: Support) -> tuple[Vector, np.ndarray]:
        """The minimiser if the signs hold, and where they do not."""
        members = support.members
        pushed = self.correlations[members] - self.thresholds[members] * support.signs
        goal = support.factor.solve(pushed + _TETHER * support.values)
        return goal, goal * support.signs <= 0

    def _pull(self, members: Indices, values: Vector) -> Vector:
        """``c − Gz``."""
        if 4 * len(members) < len(self.gram):
            return self.correlations - values @ self.gram[members]
        code = np.zeros(len(self.gram))
        code[members] = values
        pull: Vector = self.correlations - blas.dsymv(1.0, self.gram.T, code)
        return pull

    def _value(self, members: Indices, values: Vector) -> float:
        mean_pull = (self.correlations + self._pull(members, values))[members] / 2
        return float(self.thresholds[members] @ np.abs(values) - mean_pull @ values)
