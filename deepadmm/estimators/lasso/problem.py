"""The lasso for one data set, any target and any alpha, on a working set of the predictors."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from deepadmm.estimators.lasso.active_set import Quadratic, Support
from deepadmm.estimators.lasso.design import DenseDesign, Indices, SparseDesign, Vector, centred

# How far rounding may carry a correlation past alpha, as a fraction of the largest possible one.
_ROUNDING = 1e-11
# The whole Gram matrix of this many columns costs about as much as one solve's passes over X.
_COLUMNS_PER_SOLVE = 200
_SMALL_GRAM = 300
# A working set with this share of the predictors may as well hold them all.
_LARGE_SHARE = 1 / 8
_FEWEST_CANDIDATES = 50
# A long way down is quicker in stages, each at this fraction of the last alpha.
_STAGE, _MOST_STAGES = 0.5, 12


class Fit(NamedTuple):
    """One target at one alpha. ``coef`` is (p,)."""

    alpha: float
    coef: Vector
    intercept: float
    iterations: int
    converged: bool


class LassoProblem:
    """``min ½ Σ_i w_i (y_i − x_iᵀβ − c)² + α‖β‖₁`` for X (n, p), Y (n, targets) and Σw = 1.

    ``alphas`` is about how many will be solved for each target.
    """

    def __init__(
        self, X: Any, Y: Vector, weights: Vector, *, intercept: bool, positive: bool, alphas: int
    ) -> None:
        self.design = (SparseDesign if sparse.issparse(X) else DenseDesign)(X, weights, intercept)
        signals, self.y_mean = centred(Y, weights, intercept)
        self.signals, self.positive = np.ascontiguousarray(signals.T * np.sqrt(weights)), positive
        self.correlations = np.stack([self.design.correlate(each) for each in self.signals])
        rows, columns = X.shape
        self.gram_fits = columns <= max(rows, _SMALL_GRAM)
        self.gram_pays = self.gram_fits and columns <= _COLUMNS_PER_SOLVE * alphas * len(signals.T)

    @cached_property
    def gram(self) -> Vector:
        """AᵀA, (p, p)."""
        return self.design.gram(slice(None), slice(None))

    def strength(self, pull: Vector) -> Vector:
        """The alpha that holds each coefficient at zero against ``pull``, (..., p)."""
        return (pull.clip(0) if self.positive else np.abs(pull)) * self.design.norms

    def largest_alphas(self) -> Vector:
        """For each target, the smallest alpha at which every coefficient is zero."""
        return self.strength(self.correlations).max(axis=1)


class Descent:
    """One target's way down a path. Each solve starts where the last one ended.

    It works on the predictors that are in the model or close to entering, then checks the others.
    """

    def __init__(self, problem: LassoProblem, target: int, *, tol: float, max_iter: int) -> None:
        self.tol, self.max_iter = tol, max_iter
        self.problem, self.design = problem, problem.design
        self.signal, self.y_mean = problem.signals[target], problem.y_mean[target]
        self.correlations = self.pull = problem.correlations[target]
        self.alpha = float(problem.strength(self.pull).max())
        self.size = float(np.linalg.norm(self.signal))
        self.support = Support()
        self.gram = problem.gram if problem.gram_pays else np.empty((0, 0))
        self.working = np.arange(len(self.gram))

    def start_from(self, code: Vector, alpha: float) -> None:
        """Begin at ``code`` (p,), a rough solution at ``alpha`` for columns of unit norm."""
        self._widen(np.setdiff1d(np.flatnonzero(code), self.working))
        members = np.flatnonzero(values := code[self.working])
        if len(members):
            self.support.add(self.gram, members, np.sign(values[members]), values[members])
        self.alpha, self.pull = alpha, np.zeros_like(self.pull)

    def solve(self, alpha: float) -> Fit:
        """The fit at ``alpha``."""
        steps, max_iter = 0, self.max_iter
        for _ in range(_MOST_STAGES):
            if _STAGE * self.alpha <= alpha or steps >= max_iter // 2:
                break
            steps += self._move(_STAGE * self.alpha, max_iter // 2 - steps)[0]
        last_steps, converged = self._move(alpha, max_iter - steps)
        coef, columns = np.zeros(self.design.shape[1]), self.working[self.support.members]
        coef[columns] = self.support.values / self.design.norms[columns]
        intercept = self.y_mean - coef @ self.design.mean
        return Fit(alpha, coef, intercept, steps + last_steps, converged)

    def _move(self, alpha: float, limit: int) -> tuple[int, bool]:
        """Go to ``alpha``. Returns the steps taken, and whether they reached its minimiser."""
        # The strong rule: a correlation seldom changes faster than alpha does.
        self._widen(self._outsiders(min(2 * alpha - self.alpha, alpha)))
        self.alpha, steps = alpha, 0
        while steps < limit:
            taken, optimal = self._quadratic().minimise(self.support, limit - steps)
            steps += taken
            if len(self.working) == self.design.shape[1]:
                return steps, optimal
            fitted = self.design.times(self.working[self.support.members], self.support.values)
            self.pull = self.design.correlate(self.signal - fitted)
            if not len(violators := self._outsiders(alpha)):
                return steps, optimal
            self._widen(violators)
        return steps, False

    def _quadratic(self) -> Quadratic:
        return Quadratic(
            self.gram,
            self.correlations[self.working],
            self.alpha / self.design.norms[self.working],
            self.problem.positive,
            _ROUNDING * self.size,
            self.tol * self.size,
            min(self.design.shape),
        )

    def _outsiders(self, alpha: float) -> Indices:
        """The strongest predictors beyond the working set that ``alpha`` does not hold at zero."""
        if len(self.working) == self.design.shape[1]:
            return self.working[:0]
        excess = (self.problem.strength(self.pull) - max(alpha, 0)) / self.design.norms
        excess[self.working] = 0
        found = np.flatnonzero(excess > _ROUNDING * self.size)
        room = max(_FEWEST_CANDIDATES, len(self.support.members))
        return found[np.argsort(-excess[found], kind="stable")[:room]]

    def _widen(self, columns: Indices) -> None:
        if not len(columns):
            return
        size, self.working = len(self.working), np.concatenate([self.working, columns])
        everything = np.arange(self.design.shape[1])
        if self.problem.gram_fits and len(self.working) > _LARGE_SHARE * len(everything):
            self.support.members = self.working[self.support.members]
            self.working, self.gram = everything, self.problem.gram
        else:
            border = self.design.gram(self.working, columns)
            self.gram = np.block([[self.gram, border[:size]], [border.T]])
