"""The lasso with each target's alpha chosen by cross-validation."""

import math
import warnings
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv
from sklearn.utils.validation import validate_data

from deepadmm.estimators._scales import LARGEST, SMALLEST
from deepadmm.estimators._shared import as_array, progress_bar
from deepadmm.estimators.lasso.base import (
    REGRESSION,
    BaseLasso,
    as_columns,
    falling_grid,
    row_weights,
)
from deepadmm.estimators.lasso.design import Vector
from deepadmm.estimators.lasso.problem import Fit, LassoProblem

# A tenfold fall in alpha that lowers the error by less than this share has reached least squares.
_LEAST_GAIN = 1e-5
# A column with under this share of the largest spread is in other units.
_OTHER_UNITS = 0.1
# It has had its chance once alpha is this share of the pull that noise alone has on it.
_BELOW_NOISE = 0.2
_ROUNDING = 1e-10


class Fold(NamedTuple):
    """The problem on the training rows, and the held-out rows with their weights."""

    training: LassoProblem
    X: Any
    Y: Vector
    weights: Vector

    def error(self, fit: Fit, target: int, unit: float) -> float:
        """The weighted mean squared error of y divided by ``unit``."""
        residuals = self.Y[:, target] / unit - self.X @ fit.coef / unit - fit.intercept / unit
        return float(self.weights @ residuals**2)


class LassoCV(BaseLasso):
    """``Lasso`` at the alpha with the least held-out squared error, for each target on its own.

    Args:
        eps, alphas: a count of alphas falls geometrically from the smallest that makes β zero to
            ``eps`` times that, and then on for as long as a better one may lie below. A list is
            searched as it is.
        cv: a number of consecutive folds (None is 5), a splitter, or (train, test) indices.
        verbose: show a progress bar; "auto" does on a terminal.
        fit_intercept, positive, tol, max_iter, device: as for ``Lasso``.

    Attributes:
        alpha_: the chosen alpha.
        alphas_, mse_path_: the alphas (a,), and their errors (a, folds).
        coef_, intercept_, n_iter_, converged_: as for ``Lasso``.

    With several targets, the first three have a leading axis of targets. The error is NaN where a
    target's search had ended.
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
        predictors, responses = validate_data(self, as_array(X), as_array(y), **REGRESSION)
        Y, grid = as_columns(responses), falling_grid(self.alphas, self.eps)
        weights, counted = row_weights(sample_weight, len(Y)), isinstance(self.alphas, Integral)
        whole = self._problem(predictors, Y, weights, 1)
        splits = check_cv(self.cv).split(predictors, responses)
        folds = [self._fold(predictors, Y, weights, split, len(grid)) for split in splits]
        if not folds:
            raise ValueError("cv gave no splits; a generator is used up by its first fit")

        tops = whole.largest_alphas() if counted else np.ones(Y.shape[1])
        with progress_bar(self.verbose, total=len(tops) * len(folds), unit="path") as progress:
            searches = [
                self._search(whole, folds, target, top * grid, progress)
                for target, top in enumerate(tops)
            ]
        paths, failures = zip(*searches, strict=True)
        longest = max(map(len, paths))
        alphas = np.outer(tops, np.concatenate([grid, _continued(grid, longest - len(grid))]))
        errors = np.stack(
            [np.pad(e, ((0, longest - len(e)), (0, 0)), constant_values=np.nan) for e in paths]
        )
        best = np.nanargmin(errors.mean(axis=2), axis=1)
        chosen = alphas[np.arange(len(best)), best]

        self._fit_at(whole, chosen, responses.ndim == 1)
        targets = 0 if len(best) == 1 else slice(None)
        self.alpha_, self.alphas_ = chosen[targets], alphas[targets]
        self.mse_path_ = _in_data_units(errors, whole.y_units)[targets]
        self._warn_of_failures([fit for fits in failures for fit in fits])
        self.converged_ &= not any(failures)
        if not counted and grid[0] > chosen.min() == grid[-1] > 0:
            warnings.warn(
                f"The best alpha is the smallest listed, {grid[-1]:.3g}, so a better one may lie "
                "below. List smaller ones, or give alphas as a count, whose grid extends itself.",
                stacklevel=2,
            )
        return self

    def _fold(self, X: Any, Y: Vector, weights: Vector, split: Any, alphas: int) -> Fold:
        seen, unseen = (np.arange(len(Y))[rows] for rows in split)
        if not weights[seen].any() or not weights[unseen].any():
            raise ValueError("cv gave a split with no training rows or no test rows of any weight")
        training = self._problem(X[seen], Y[seen], weights[seen], alphas)
        return Fold(training, X[unseen], Y[unseen], weights[unseen] / weights[unseen].sum())

    def _search(
        self, whole: LassoProblem, folds: list[Fold], target: int, grid: Vector, progress: Any
    ) -> tuple[Vector, list[Fit]]:
        """The errors (a, folds) along the grid and its extension, and the fits that failed."""
        descents = [self._descent(fold.training, target) for fold in folds]
        extends = isinstance(self.alphas, Integral) and grid[0] > grid[-1]
        errors, failures, stretch = np.empty((0, len(folds))), [], grid
        while True:
            block = np.empty((len(stretch), len(folds)))
            for column, (fold, descent) in enumerate(zip(folds, descents, strict=True)):
                for row, alpha in enumerate(stretch):
                    fit = descent.solve(alpha)
                    block[row, column] = fold.error(fit, target, whole.y_units[target])
                    failures += [] if fit.converged else [fit]
                progress.update(stretch is grid)
            errors = np.concatenate([errors, block])
            if not extends or not _may_improve(whole, target, grid, errors.mean(axis=1)):
                return errors, failures
            stretch = _continued(grid, _decade(grid))
            grid = np.concatenate([grid, stretch])


def _in_data_units(errors: Vector, units: Vector) -> Vector:
    """The errors (targets, a, folds) were compared in ``units``, where their squares fit."""
    with np.errstate(over="ignore"):
        scaled = errors * units[:, None, None] * units[:, None, None]
    if (
        (units != 1)[:, None, None] & (errors > 0) & (scaled.clip(SMALLEST, LARGEST) != scaled)
    ).any():
        warnings.warn(
            "The squares of y are outside the range of float64, so mse_path_ has overflowed or "
            "underflowed. alpha_ and coef_ are not affected. Rescale y to see the errors.",
            stacklevel=3,
        )
    return scaled


def _may_improve(whole: LassoProblem, target: int, grid: Vector, errors: Vector) -> bool:
    """Whether a better alpha may lie below the grid."""
    spreads = whole.design.norms[whole.design.varies]
    last = grid[-1] / whole.y_units[target]
    least = _ROUNDING * spreads.min() * np.linalg.norm(whole.signals[target])
    if last < least or grid[-1] < SMALLEST:
        return False
    earlier = errors[max(len(errors) - 1 - _decade(grid), 0)]
    if errors.argmin() == len(errors) - 1 and errors[-1] < (1 - _LEAST_GAIN) * earlier:
        return True
    # The error can lie level for decades, and fall again when a column in small units enters.
    noise = spreads.min() * math.sqrt(errors.min() / whole.design.shape[0])
    return bool(spreads.min() < _OTHER_UNITS * spreads.max() and last > _BELOW_NOISE * noise)


def _decade(grid: Vector) -> int:
    """The steps in which the grid falls tenfold, or its length if that is less."""
    return min(math.ceil(1 / math.log10(grid[0] / grid[1]) - 1e-9), len(grid))


def _continued(grid: Vector, count: int) -> Vector:
    """The next ``count`` terms of a geometric grid."""
    return grid[-1] * (grid[1] / grid[0]) ** np.arange(1, count + 1) if count else grid[:0]
