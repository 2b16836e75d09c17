"""What ``Lasso`` and ``LassoCV`` share: their input, their solves and their predictions."""

import warnings
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from deepadmm.estimators._scales import units_for
from deepadmm.estimators._shared import ConvergenceWarning, as_array
from deepadmm.estimators.lasso.admm_start import rough_codes
from deepadmm.estimators.lasso.design import Vector
from deepadmm.estimators.lasso.problem import Descent, Fit, LassoProblem
from deepadmm.utils.checks import (
    non_negative_number,
    positive_integer,
    positive_number,
    usable_device,
)

PREDICTORS: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}
REGRESSION = PREDICTORS | {"multi_output": True, "y_numeric": True}


class BaseLasso(MultiOutputMixin, RegressorMixin, BaseEstimator):
    fit_intercept: bool
    positive: bool
    tol: float
    max_iter: int
    device: str | torch.device | None

    def predict(self, X: ArrayLike) -> NDArray[np.float64]:
        """``Xβ + c``: (n,), or (n, targets)."""
        check_is_fitted(self)
        rows = validate_data(self, as_array(X), reset=False, **PREDICTORS)
        return rows @ self.coef_.T + self.intercept_

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², averaged over the targets."""
        predicted, truth = self.predict(X), check_array(as_array(y), ensure_2d=False, dtype=float)
        units = units_for(np.abs(truth).max(axis=0))
        weights = None if sample_weight is None else row_weights(sample_weight, len(truth))
        return float(r2_score(truth / units, predicted / units, sample_weight=weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _problem(self, X: Any, Y: Vector, weights: Vector, alphas: int) -> LassoProblem:
        usable_device("device", self.device)
        options = {"intercept": bool(self.fit_intercept), "positive": bool(self.positive)}
        return LassoProblem(X, Y, weights / weights.sum(), alphas=alphas, **options)

    def _descent(self, problem: LassoProblem, target: int) -> Descent:
        tol = non_negative_number("tol", self.tol)
        return Descent(
            problem, target, tol=tol, max_iter=positive_integer("max_iter", self.max_iter)
        )

    def _descents(self, problem: LassoProblem, alphas: Vector) -> Iterator[Descent]:
        """One for each target, ready for its entry of ``alphas``."""
        codes = rough_codes(problem, alphas, self.device)
        for target, alpha in enumerate(alphas):
            descent = self._descent(problem, target)
            if codes is not None:
                descent.start_from(codes[target], alpha)
            yield descent

    def _fit_at(self, problem: LassoProblem, alphas: Vector, one_target: bool) -> None:
        descents = zip(self._descents(problem, alphas), alphas, strict=True)
        fits = [descent.solve(alpha) for descent, alpha in descents]
        _, coef, intercept, iterations, converged = map(np.array, zip(*fits, strict=True))
        self.coef_ = coef[0] if len(coef) == 1 else coef  # as scikit-learn does
        self.intercept_ = intercept[0] if one_target else intercept
        self.n_iter_, self.converged_ = int(iterations.max()), bool(converged.all())
        self._warn_of_failures(fits, stacklevel=4)

    def _warn_of_failures(self, fits: Sequence[Fit], stacklevel: int = 3) -> None:
        if failed := [fit.alpha for fit in fits if not fit.converged]:
            warnings.warn(
                f"At alpha {failed[0]:.3g}, the fit did not converge in {self.max_iter} "
                "iterations. Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=stacklevel,
            )


def as_columns(y: Any) -> Vector:
    """The targets as a dense (n, targets)."""
    dense = y.toarray() if hasattr(y, "toarray") else y
    return np.asarray(dense, dtype=np.float64).reshape(y.shape[0], -1)


def row_weights(sample_weight: ArrayLike | None, rows: int) -> Vector:
    """A weight for each row."""
    weights = np.asarray(1.0 if sample_weight is None else as_array(sample_weight), np.float64)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},), got {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("sample_weight must be finite, never negative, and not all zero")
    return np.broadcast_to(weights / units_for(weights.max()), rows)


def falling_grid(alphas: int | ArrayLike, eps: float) -> Vector:
    """The listed alphas, largest first. A count gives that many fractions, from 1 to ``eps``."""
    if isinstance(alphas, Integral):
        listed = np.geomspace(1, positive_number("eps", eps), positive_integer("alphas", alphas))
    else:
        given = np.ravel(as_array(alphas)).tolist()
        listed = np.array([non_negative_number("each of alphas", a) for a in given])
    if not len(listed):
        raise ValueError("alphas is empty")
    return np.sort(listed)[::-1]
