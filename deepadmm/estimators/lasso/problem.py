"""The lasso for one data set, any target and any alpha, on a working set of the predictors."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from deepadmm.estimators._scales import LARGEST, SMALLEST, out_of_range, units_for
from deepadmm.estimators.lasso.active_set import Quadratic, Support
from deepadmm.estimators.lasso.design import Indices, Vector, centred, design_of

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
# Below this, a subnormal number keeps fewer than eight digits.
_FEW_DIGITS = 1e-315
_RESCALE = "Rescale X or y, so that their values are closer to 1."


class Fit(NamedTuple):
    """One target at one alpha. ``coef`` is (p,)."""

    alpha: float
    coef: Vector
    intercept: float
    iterations: int
    converged: bool


class LassoProblem:
    """``min ½ Σ_i w_i (y_i − x_iᵀβ − c)² + α‖β‖₁`` for X (n, p), Y (n, targets) and Σw = 1.

    ``alphas`` is about how many will be solved for each target. The ``signals`` and
    ``correlations`` of each target are in its entry of ``y_units``, which is 1 for ordinary data.
    """

    def __init__(
        self, X: Any, Y: Vector, weights: Vector, *, intercept: bool, positive: bool, alphas: int
    ) -> None:
        self.design = design_of(X, weights, intercept)
        self.y_units = units_for(np.abs(Y[weights > 0]).max(axis=0))
        signals, y_mean = centred(Y / self.y_units, weights, intercept)
        self.y_mean = y_mean * self.y_units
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
        strengths = self.strength(self.correlations).max(axis=1)
        with np.errstate(over="ignore"):
            alphas: Vector = strengths * self.y_units
        pulls = self.correlations > 0 if self.positive else self.correlations != 0
        if (pulls.any(axis=1) & ((alphas < SMALLEST) | (alphas > LARGEST))).any():
            raise out_of_range("The alphas to search, which scale with X times y,", _RESCALE)
        return alphas


class Descent:
    """One target's way down a path. Each solve starts where the last one ended.

    It works on the predictors that are in the model or close to entering, then checks the others.
    ``solve`` takes and gives the data's units, and the rest is in the target's ``unit``.
    """

    def __init__(self, problem: LassoProblem, target: int, *, tol: float, max_iter: int) -> None:
        self.tol, self.max_iter = tol, max_iter
        self.problem, self.design = problem, problem.design
        self.signal, self.y_mean = problem.signals[target], problem.y_mean[target]
        self.unit = float(problem.y_units[target])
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

    @np.errstate(over="ignore")  # an infinite threshold holds its coefficient at zero, as it should
    def solve(self, given: float) -> Fit:
        """The fit at the ``given`` alpha."""
        steps, max_iter, alpha = 0, self.max_iter, min(given / self.unit, LARGEST)
        for _ in range(_MOST_STAGES):
            if _STAGE * self.alpha <= alpha or steps >= max_iter // 2:
                break
            steps += self._move(_STAGE * self.alpha, max_iter // 2 - steps)[0]
        last_steps, converged = self._move(alpha, max_iter - steps)
        return Fit(given, *self._coefficients(), steps + last_steps, converged)

    def _coefficients(self) -> tuple[Vector, float]:
        """β and the intercept, in the data's units."""
        coef, columns = np.zeros(self.design.shape[1]), self.working[self.support.members]
        values, norms = self.support.values, self.design.norms[columns]
        # The exponents go first, because either quotient alone could overflow.
        fractions, exponents = np.frexp(norms)
        found = np.ldexp(values / fractions, math.frexp(self.unit)[1] - 1 - exponents)
        sizes = np.abs(found)
        if sizes.max(initial=0) > LARGEST or (
            sizes.min(initial=1) < _FEW_DIGITS
            and (np.abs(values[sizes < _FEW_DIGITS]) > _ROUNDING * self.size).any()
        ):
            raise out_of_range("A coefficient, which scales with y divided by X,", _RESCALE)
        coef[columns] = found
        intercept = self.y_mean - coef @ self.design.mean
        if not math.isfinite(intercept):
            raise out_of_range("The intercept", _RESCALE)
        return coef, intercept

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
