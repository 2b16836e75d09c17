"""The lasso with each target's alpha chosen by cross-validation."""

import math
import warnings
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv

from deepadmm.estimators._scales import LARGEST, SMALLEST
from deepadmm.estimators._shared import progress_bar
from deepadmm.estimators.lasso.design import Vector
from deepadmm.estimators.lasso.problem import LassoFit, LassoProblem
from deepadmm.estimators.lasso.regressor import BaseLasso, alpha_grid

# If a tenfold decrease of alpha gains less than this fraction, the fit has reached least squares.
_MIN_GAIN = 1e-5
# A column with less than this fraction of the largest spread is taken to be in other units.
_OTHER_UNITS = 0.1
# The grid extends for such a column until alpha is this fraction of its correlation with noise.
_BELOW_NOISE = 0.2
_ROUNDING = 1e-10


class LassoFold(NamedTuple):
    """The problem on the training rows, and the held-out rows with their weights."""

    training: LassoProblem
    X: Any
    Y: Vector
    weights: Vector

    def error(self, fit: LassoFit, target: int, unit: float) -> float:
        """Return the weighted mean squared error on the held-out rows, for y / ``unit``."""
        residuals = self.Y[:, target] / unit - self.X @ fit.coef / unit - fit.intercept / unit
        return float(self.weights @ residuals**2)


class LassoCV(BaseLasso):
    """``Lasso`` at the alpha with the least held-out squared error, chosen for each target.

    Args:
        eps, alphas: A count gives a geometric grid, from the smallest alpha that makes β zero to
            ``eps`` times that. Unlike a list, it extends while a better alpha may lie below.
        cv: A number of consecutive folds (None is 5), a splitter, or (train, test) indices.
        verbose: Whether to show a progress bar. "auto" shows it on a terminal.
        fit_intercept, positive, tol, max_iter, device: As for ``Lasso``.

    Attributes:
        alpha_, alphas_, mse_path_: The chosen alpha, the grid (a,) and its errors (a, folds).
            Several targets add a leading axis, and an error is NaN past the end of its search.
        coef_, intercept_, n_iter_, converged_: As for ``Lasso``.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: int | ArrayLike = 100,
        fit_intercept: bool = True,
        positive: bool = False,
        cv: Any = None,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        device: str | torch.device | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X (n, p), dense or sparse, to y (n,) or (n, targets). Weights count in the errors."""
        predictors, responses, Y, weights = self._validate(X, y, sample_weight)
        grid, counted = alpha_grid(self.alphas, self.eps), isinstance(self.alphas, Integral)
        whole = self._problem(predictors, Y, weights, 1)
        splits = check_cv(self.cv).split(predictors, responses)
        folds = [self._fold(predictors, Y, weights, split, len(grid)) for split in splits]
        if not folds:
            raise ValueError("cv gave no splits. A generator is exhausted by its first fit.")

        largest = whole.largest_alphas() if counted else np.ones(Y.shape[1])
        with progress_bar(self.verbose, total=len(largest) * len(folds), unit="path") as progress:
            searches = [
                self._search(whole, folds, target, start * grid, progress)
                for target, start in enumerate(largest)
            ]
        paths, failures = zip(*searches, strict=True)
        longest = max(map(len, paths))
        alphas = np.outer(largest, np.concatenate([grid, _extension(grid, longest - len(grid))]))
        errors = np.stack(
            [np.pad(e, ((0, longest - len(e)), (0, 0)), constant_values=np.nan) for e in paths]
        )
        best = np.nanargmin(errors.mean(axis=2), axis=1)
        chosen = alphas[np.arange(len(best)), best]

        self._fit_at(whole, chosen, responses.ndim == 1)
        targets = 0 if len(best) == 1 else slice(None)
        self.alpha_, self.alphas_ = chosen[targets], alphas[targets]
        self.mse_path_ = _in_data_units(errors, whole.y_units)[targets]
        self._warn_if_unconverged([fit for fits in failures for fit in fits])
        self.converged_ &= not any(failures)
        if not counted and grid[0] > chosen.min() == grid[-1] > 0:
            warnings.warn(
                f"The best alpha is the smallest listed, {grid[-1]:.3g}, so a better one may lie "
                "below. List smaller ones, or give alphas as a count, whose grid extends itself.",
                stacklevel=2,
            )
        return self

    def _fold(self, X: Any, Y: Vector, weights: Vector, split: Any, alphas: int) -> LassoFold:
        train, test = (np.arange(len(Y))[rows] for rows in split)
        if not weights[train].any() or not weights[test].any():
            raise ValueError("cv gave a split with no training rows or no test rows of any weight")
        training = self._problem(X[train], Y[train], weights[train], alphas)
        return LassoFold(training, X[test], Y[test], weights[test] / weights[test].sum())

    def _search(
        self, whole: LassoProblem, folds: list[LassoFold], target: int, grid: Vector, progress: Any
    ) -> tuple[Vector, list[LassoFit]]:
        """Return the errors (a, folds) along the grid and its extension, and unconverged fits."""
        solvers = [self._solver(fold.training, target) for fold in folds]
        extends = isinstance(self.alphas, Integral) and grid[0] > grid[-1]
        errors, failures, segment = np.empty((0, len(folds))), [], grid
        while True:
            block = np.empty((len(segment), len(folds)))
            for column, (fold, solver) in enumerate(zip(folds, solvers, strict=True)):
                for row, alpha in enumerate(segment):
                    fit = solver.solve(alpha)
                    block[row, column] = fold.error(fit, target, whole.y_units[target])
                    failures += [] if fit.converged else [fit]
                progress.update(segment is grid)
            errors = np.concatenate([errors, block])
            if not extends or not _may_improve(whole, target, grid, errors.mean(axis=1)):
                return errors, failures
            segment = _extension(grid, _decade(grid))
            grid = np.concatenate([grid, segment])


def _in_data_units(errors: Vector, units: Vector) -> Vector:
    """Convert the errors (targets, a, folds) from ``units``, and warn if they leave float64."""
    with np.errstate(over="ignore"):
        scaled = errors * units[:, None, None] * units[:, None, None]
    is_out_of_range = (errors > 0) & (scaled.clip(SMALLEST, LARGEST) != scaled)
    if is_out_of_range[units != 1].any():
        warnings.warn(
            "The squares of y are outside the range of float64, so mse_path_ has overflowed or "
            "underflowed. alpha_ and coef_ are not affected. Rescale y to see the errors.",
            stacklevel=3,
        )
    return scaled


def _may_improve(whole: LassoProblem, target: int, grid: Vector, errors: Vector) -> bool:
    """Return whether a better alpha may lie below the grid."""
    spreads = whole.design.norms[whole.design.varies]
    last = grid[-1] / whole.y_units[target]
    least = _ROUNDING * spreads.min() * np.linalg.norm(whole.signals[target])
    if last < least or grid[-1] < SMALLEST:
        return False
    earlier = errors[max(len(errors) - 1 - _decade(grid), 0)]
    if errors.argmin() == len(errors) - 1 and errors[-1] < (1 - _MIN_GAIN) * earlier:
        return True
    # The error can stay flat for decades of alpha, then fall when a column in small units enters.
    noise = spreads.min() * math.sqrt(errors.min() / whole.design.shape[0])
    return bool(spreads.min() < _OTHER_UNITS * spreads.max() and last > _BELOW_NOISE * noise)


def _decade(grid: Vector) -> int:
    """Return the number of steps in which the grid falls tenfold, at most its length."""
    return min(math.ceil(1 / math.log10(grid[0] / grid[1]) - 1e-9), len(grid))


def _extension(grid: Vector, count: int) -> Vector:
    """Return the next ``count`` terms of a geometric grid."""
    return grid[-1] * (grid[1] / grid[0]) ** np.arange(1, count + 1) if count else grid[:0]
