"""The scikit-learn estimator."""

from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_X_y
from sklearn.utils.validation import validate_data

from deepadmm.estimators._shared import as_array
from deepadmm.estimators.lasso.base import (
    REGRESSION,
    BaseLasso,
    as_columns,
    falling_grid,
    row_weights,
)
from deepadmm.utils.checks import non_negative_number


class LassoPath(NamedTuple):
    """A fit for each alpha, largest first. The rest are ``Lasso``'s attributes, stacked."""

    alphas: NDArray[np.float64]
    coef: NDArray[np.float64]
    intercept: NDArray[np.float64]
    n_iter: NDArray[np.int64]
    converged: NDArray[np.bool_]


class Lasso(BaseLasso):
    """``min 1/(2n) ‖y − Xβ − c‖² + α‖β‖₁``, for each column of y on its own.

    Args:
        alpha: α, or one for each target.
        fit_intercept: whether to fit c, which carries no penalty.
        positive: whether to hold β ≥ 0.
        tol: the relative error in the optimality conditions to settle for, where nearly dependent
            columns keep them from holding to rounding error.
        max_iter: the limit on each target's changes of support.
        device: where ADMM finds a start for many targets; None is the CPU.

    Attributes:
        coef_, intercept_: β and c: (p,) and a number, or (targets, p) and (targets,).
        converged_, n_iter_: whether every target converged, and the most iterations of any.
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        device: str | torch.device | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X (n, p), dense or sparse, to y (n,) or (n, targets). Weights are relative."""
        listed = np.ravel(as_array(self.alpha)).tolist()
        alphas = np.array([non_negative_number("alpha", alpha) for alpha in listed])
        predictors, responses = validate_data(self, as_array(X), as_array(y), **REGRESSION)
        Y = as_columns(responses)
        if len(alphas) not in (1, Y.shape[1]):
            raise ValueError(f"alpha has {len(alphas)} values, and y has {Y.shape[1]} targets")
        problem = self._problem(predictors, Y, row_weights(sample_weight, len(Y)), 1)
        self._fit_at(problem, np.broadcast_to(alphas, Y.shape[1]), responses.ndim == 1)
        return self

    def path(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        sample_weight: ArrayLike | None = None,
    ) -> LassoPath:
        """Warm-started fits. It leaves this estimator as it is.

        ``alphas`` lists them, or counts them: they then fall geometrically from the smallest
        that makes β zero to ``eps`` times that.
        """
        predictors, responses = check_X_y(as_array(X), as_array(y), **REGRESSION)
        Y, grid = as_columns(responses), falling_grid(alphas, eps)
        problem = self._problem(predictors, Y, row_weights(sample_weight, len(Y)), len(grid))
        if isinstance(alphas, Integral):
            grid = grid * problem.largest_alphas().max()
        descents = self._descents(problem, np.full(Y.shape[1], grid[0]))
        fits = [descent.solve(alpha) for descent in descents for alpha in grid]
        self._warn_of_failures(fits)

        def stacked(field: str) -> Any:
            values = np.array([getattr(fit, field) for fit in fits])
            return values.reshape(Y.shape[1], len(grid), *values.shape[1:]).swapaxes(0, 1)

        targets = 0 if responses.ndim == 1 else slice(None)
        return LassoPath(
            grid,
            stacked("coef")[:, targets],
            stacked("intercept")[:, targets],
            stacked("iterations").max(axis=1),
            stacked("converged").all(axis=1),
        )
