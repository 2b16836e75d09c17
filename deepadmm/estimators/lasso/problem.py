"""A lasso problem on one data set, its solver on a working set, and a warm start by ADMM."""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from deepadmm.dictionaries import DenseDictionary
from deepadmm.estimators._scales import LARGEST, SMALLEST, out_of_range, units_for
from deepadmm.estimators._shared import to_numpy, to_tensor
from deepadmm.estimators.lasso.active_set import ActiveSet, Quadratic
from deepadmm.estimators.lasso.blas_threads import scipy_on_one_thread
from deepadmm.estimators.lasso.descent import Descent
from deepadmm.estimators.lasso.design import (
    DenseDesign,
    Indices,
    Vector,
    centred,
    copied_design,
    dot,
    make_design,
)
from deepadmm.estimators.lasso.native_design import NativeDesign, design_in_place
from deepadmm.network import ADMMNet
from deepadmm.solver import ConvergenceWarning

# The rounding error of a correlation, as a fraction of the largest possible correlation.
_ROUNDING = 1e-11
# The whole Gram matrix of this many columns costs about as much as one solve's passes over X.
_COLUMNS_PER_SOLVE = 200
_SMALL_GRAM = 300
# A working set beyond this fraction of the predictors is extended to all of them.
_LARGE_SHARE = 1 / 8
_MIN_CANDIDATES = 50
# A large decrease of alpha is faster in stages. Each multiplies alpha by this factor.
_STAGE, _MAX_STAGES = 0.5, 12
# Below this, a subnormal number keeps fewer than eight digits.
_FEW_DIGITS = 1e-315
_RESCALE = "Rescale X or y, so that their values are closer to 1."
# With fewer targets than this or than the rank of X, a warm start by ADMM is not worth its time.
_MIN_TARGETS = 32
# These limits are enough for ADMM to find nearly every sign.
_ADMM_TOL, _ADMM_ITERATIONS = 1e-3, 200
# ADMM squares the columns and the signals, so they must be within this factor of 1.
_SAFE_SIZE = 1e30


class LassoFit(NamedTuple):
    """The solution for one target at one alpha. ``coef`` is (p,)."""

    alpha: float
    coef: Vector
    intercept: float
    iterations: int
    converged: bool


class LassoProblem:
    """``min ½ Σ_i w_i (y_i − x_iᵀβ − c)² + α‖β‖₁`` for X (n, p), Y (n, targets) and Σw = 1.

    ``alphas`` is roughly the number of solves per target. Each target's ``signals`` and
    ``correlations`` are divided by its entry of ``y_units``, which is 1 for ordinary data.
    """

    def __init__(
        self, X: Any, Y: Vector, weights: Vector, *, intercept: bool, positive: bool, alphas: int
    ) -> None:
        rows, columns = X.shape
        self.gram_fits = columns <= max(rows, _SMALL_GRAM)
        self.use_gram = self.gram_fits and columns <= _COLUMNS_PER_SOLVE * alphas * Y.shape[1]
        # A copy of X pays for itself if it serves a path, a whole Gram matrix, or ADMM.
        copies = alphas > 1 or self.use_gram or _suits_admm(X.shape, Y.shape[1])
        kind = copied_design if copies else design_in_place
        self.design = make_design(X, weights, intercept, kind)
        self.y_units = units_for(np.abs(Y[weights > 0]).max(axis=0))
        signals, y_mean = centred(Y / self.y_units, weights, intercept)
        self.y_mean = y_mean * self.y_units
        self.signals, self.positive = np.ascontiguousarray(signals.T * np.sqrt(weights)), positive
        self.correlations = np.stack([self.design.correlate(each) for each in self.signals])

    @cached_property
    def gram(self) -> Vector:
        """AᵀA, (p, p)."""
        return self.design.gram(slice(None), slice(None))

    def entry_alphas(self, correlations: Vector) -> Vector:
        """Return the alpha below which each predictor enters, for these correlations (..., p)."""
        return (correlations.clip(0) if self.positive else np.abs(correlations)) * self.design.norms

    def largest_alphas(self) -> Vector:
        """Return, for each target, the smallest alpha at which every coefficient is zero."""
        largest = self.entry_alphas(self.correlations).max(axis=1)
        with np.errstate(over="ignore"):
            alphas: Vector = largest * self.y_units
        can_enter = self.correlations > 0 if self.positive else self.correlations != 0
        if (can_enter.any(axis=1) & ((alphas < SMALLEST) | (alphas > LARGEST))).any():
            raise out_of_range("The alphas to search, which scale with X times y,", _RESCALE)
        return alphas


class PathSolver:
    """Solves for one target along a path of alphas. Each solve is warm-started from the last.

    It solves on the predictors that are in the model or close to entering, then checks the others.
    ``solve`` uses the data's units. Internally, the target is divided by ``unit``.
    """

    def __init__(self, problem: LassoProblem, target: int, *, tol: float, max_iter: int) -> None:
        self.tol, self.max_iter = tol, max_iter
        self.problem, self.design = problem, problem.design
        self.signal, self.y_mean = problem.signals[target], problem.y_mean[target]
        self.unit = float(problem.y_units[target])
        self.correlations = self.descent = problem.correlations[target]  # descent is Aᵀ residual
        self.alpha = float(problem.entry_alphas(self.descent).max())
        self.size = math.sqrt(dot(self.signal, self.signal))
        self.active = ActiveSet()
        self.gram = problem.gram if problem.use_gram else np.empty((0, 0))
        self.working = np.arange(len(self.gram))

    @scipy_on_one_thread()
    def start_from(self, code: Vector, alpha: float) -> None:
        """Begin at ``code`` (p,), a rough solution at ``alpha`` for columns of unit norm."""
        self._extend(np.setdiff1d(np.flatnonzero(code), self.working))
        members = np.flatnonzero(values := code[self.working])
        if len(members):
            self.active.add(self.gram, members, np.sign(values[members]), values[members])
        self.alpha, self.descent = alpha, np.zeros_like(self.descent)

    @np.errstate(over="ignore")  # an infinite threshold holds its coefficient at zero, as it should
    def solve(self, given: float) -> LassoFit:
        """Solve at the ``given`` alpha, in stages if it is far below the current one.

        A ``NativeDesign`` serves only one alpha, at which coordinate descent is tried first.
        """
        steps, max_iter, alpha = 0, self.max_iter, min(given / self.unit, LARGEST)
        # At alpha 0 there are no signs to find, and one factorisation gives the answer.
        if isinstance(design := self.design, NativeDesign) and alpha > 0:
            positive = self.problem.positive
            descent = Descent(design, self.signal, self.correlations, self.alpha, positive)
            steps, optimal = descent.minimise(alpha, _ROUNDING * self.size, max_iter // 2)
            if optimal:
                found = self._coefficients(descent.members, descent.code[descent.members])
                return LassoFit(given, *found, steps, True)
            if len(descent.members):
                # Some solution has fewer nonzeros than rows, and more would only slow the search.
                descent.code[np.argsort(-np.abs(descent.code))[design.shape[0] - 1 :]] = 0
                self.start_from(descent.code, descent.alpha)
        for _ in range(_MAX_STAGES):
            if _STAGE * self.alpha <= alpha or steps >= max_iter // 2:
                break
            steps += self._solve_stage(_STAGE * self.alpha, max_iter // 2 - steps)[0]
        last_steps, converged = self._solve_stage(alpha, max_iter - steps)
        found = self._coefficients(self.working[self.active.members], self.active.values)
        return LassoFit(given, *found, steps + last_steps, converged)

    def _coefficients(self, columns: Indices, values: Vector) -> tuple[Vector, float]:
        """Return β and the intercept, in the data's units, from the nonzeros of the code."""
        coef, norms = np.zeros(self.design.shape[1]), self.design.norms[columns]
        # The exponents are combined first, because either quotient alone could overflow.
        fractions, exponents = np.frexp(norms)
        found = np.ldexp(values / fractions, math.frexp(self.unit)[1] - 1 - exponents)
        sizes = np.abs(found)
        if sizes.max(initial=0) > LARGEST or (
            sizes.min(initial=1) < _FEW_DIGITS
            and (np.abs(values[sizes < _FEW_DIGITS]) > _ROUNDING * self.size).any()
        ):
            raise out_of_range("A coefficient, which scales with y divided by X,", _RESCALE)
        coef[columns] = found
        intercept = self.y_mean - dot(coef, self.design.mean)
        if not math.isfinite(intercept):
            raise out_of_range("The intercept", _RESCALE)
        return coef, intercept

    @scipy_on_one_thread()
    def _solve_stage(self, alpha: float, limit: int) -> tuple[int, bool]:
        """Solve at ``alpha``. Return the steps taken, and whether they reached the minimiser."""
        # The strong rule: a correlation seldom changes faster than alpha does.
        self._extend(self._candidates(min(2 * alpha - self.alpha, alpha)))
        self.alpha, steps = alpha, 0
        while steps < limit:
            taken, optimal = self._quadratic().minimise(self.active, limit - steps)
            steps += taken
            if len(self.working) == self.design.shape[1]:
                return steps, optimal
            fitted = self.design.times(self.working[self.active.members], self.active.values)
            self.descent = self.design.correlate(self.signal - fitted)
            if not len(violators := self._candidates(alpha)):
                return steps, optimal
            self._extend(violators)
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

    def _candidates(self, alpha: float) -> Indices:
        """Return the predictors outside the working set that most violate optimality at alpha."""
        if len(self.working) == self.design.shape[1]:
            return self.working[:0]
        excess = (self.problem.entry_alphas(self.descent) - max(alpha, 0)) / self.design.norms
        excess[self.working] = 0
        found = np.flatnonzero(excess > _ROUNDING * self.size)
        room = max(_MIN_CANDIDATES, len(self.active.members))
        return found[np.argsort(-excess[found], kind="stable")[:room]]

    def _extend(self, columns: Indices) -> None:
        if not len(columns):
            return
        size, self.working = len(self.working), np.concatenate([self.working, columns])
        everything = np.arange(self.design.shape[1])
        if self.problem.gram_fits and len(self.working) > _LARGE_SHARE * len(everything):
            self.active.members = self.working[self.active.members]
            self.working, self.gram = everything, self.problem.gram
        else:
            border = self.design.gram(self.working, columns)
            self.gram = np.block([[self.gram, border[:size]], [border.T]])


def _suits_admm(shape: tuple[int, int], targets: int) -> bool:
    return targets >= max(_MIN_TARGETS, min(shape))


def admm_codes(
    problem: LassoProblem, alphas: Vector, device: str | torch.device | None
) -> Vector | None:
    """Return a rough β times the column norms, (targets, p), or None if ADMM would not help.

    All targets are solved at once, by a one-layer network whose dictionary is X.
    """
    design = problem.design
    few = not _suits_admm(design.shape, len(alphas))
    if few or not alphas.all() or not isinstance(design, DenseDesign):
        return None
    is_safe = (
        (problem.y_units == 1).all()
        and 1 / _SAFE_SIZE < design.norms.min() <= design.norms.max() < _SAFE_SIZE
        and (np.abs(problem.signals).max(axis=1) / _SAFE_SIZE < alphas).all()
    )
    if not is_safe or (alphas >= problem.entry_alphas(problem.correlations).max(axis=1)).all():
        return None
    atoms = to_tensor(design.columns.T * (design.norms / design.lengths), device)
    # In units of its own alpha, every target has a threshold of 1.
    signals = to_tensor(problem.signals / alphas[:, None], device)
    if len(atoms) > atoms.shape[1]:  # a QR factorisation reduces the n rows to p
        rotation, atoms = torch.linalg.qr(atoms)
        signals = signals @ rotation
    shrinkage = "relu" if problem.positive else "soft"
    dictionary = DenseDictionary.from_tensor(atoms)
    network = ADMMNet([dictionary], threshold=1.0, shrinkage=shrinkage, learn=[])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = network.solve(signals, tol=_ADMM_TOL, max_iterations=_ADMM_ITERATIONS)
    return to_numpy(solution.codes[0].nan_to_num(0, 0, 0)) * alphas[:, None] * design.norms
