"""The scikit-learn estimator."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from deepadmm.estimators._shared import ConvergenceWarning, to_numpy, to_tensor
from deepadmm.estimators.lasso.problem import Fit, LassoProblem
from deepadmm.solver.checks import non_negative_number, positive_integer, positive_number

_REGRESSION: dict[str, Any] = {"multi_output": True, "y_numeric": True, "dtype": np.float64}


class LassoPath(NamedTuple):
    """A fit for each alpha, largest first. The rest are ``Lasso``'s attributes, stacked."""

    alphas: NDArray[np.float64]
    coef: NDArray[np.float64]
    intercept: NDArray[np.float64]
    n_iter: NDArray[np.int64]
    converged: NDArray[np.bool_]


class Lasso(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """``min 1/(2n) ‖y − Xβ − c‖² + α‖β‖₁``, for each column of y on its own.

    Args:
        alpha: α.
        fit_intercept: whether to fit c, which carries no penalty.
        positive: whether to hold β ≥ 0.
        tol, max_iter: the limits on the relative residuals and the iterations.
        device: where PyTorch computes; None is the CPU.

    Attributes:
        coef_, intercept_: β and c: (p,) and a number, or (targets, p) and (targets,).
        converged_, n_iter_: whether every target converged, and the iterations that it took.
    """

    def __init__(
        self,
        alpha: float = 1.0,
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
        """Fit X (n, p) to y (n,) or (n, targets). The weights are rescaled to sum to n."""
        alpha = non_negative_number("alpha", self.alpha)
        predictors, responses = validate_data(self, X, y, **_REGRESSION)
        problem = self._problem(predictors, responses, sample_weight)
        path = _stacked([alpha], self._solve(problem, [alpha]), responses.ndim == 1)
        self.coef_, self.intercept_ = path.coef[0], path.intercept[0]
        if responses.shape[1:] == (1,):  # as scikit-learn does
            self.coef_ = self.coef_[0]
        self.n_iter_, self.converged_ = int(path.n_iter[0]), bool(path.converged[0])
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
        predictors, responses = check_X_y(X, y, **_REGRESSION)
        problem = self._problem(predictors, responses, sample_weight)
        if isinstance(alphas, Integral):
            fall = np.geomspace(1, positive_number("eps", eps), positive_integer("alphas", alphas))
            alphas = problem.largest_alpha() * fall
        listed = np.ravel(alphas).tolist()
        if not listed:
            raise ValueError("alphas is empty")
        grid = sorted((non_negative_number("each of alphas", a) for a in listed), reverse=True)
        return _stacked(grid, self._solve(problem, grid), responses.ndim == 1)

    def predict(self, X: ArrayLike) -> NDArray[np.float64]:
        """``Xβ + c``: (n,), or (n, targets)."""
        check_is_fitted(self)
        return (
            validate_data(self, X, reset=False, dtype=np.float64) @ self.coef_.T + self.intercept_
        )

    def _problem(self, X: NDArray[Any], y: NDArray[Any], weights: ArrayLike | None) -> LassoProblem:
        arrays = X, y.reshape(len(y), -1), _fractions(weights, len(X))
        return LassoProblem(
            *(to_tensor(array, self.device) for array in arrays),
            intercept=bool(self.fit_intercept),
            positive=bool(self.positive),
        )

    def _solve(self, problem: LassoProblem, alphas: Sequence[float]) -> list[Fit]:
        tol = non_negative_number("tol", self.tol)
        max_iter = positive_integer("max_iter", self.max_iter)
        fits = [problem.solve(alpha, tol=tol, max_iter=max_iter) for alpha in alphas]
        for alpha, fit in zip(alphas, fits, strict=True):
            if fit.complaint:
                message = fit.complaint.replace(" samples ", " targets ")
                warnings.warn(f"At alpha {alpha:.3g}: {message}", ConvergenceWarning, stacklevel=3)
                break
        return fits


def _fractions(sample_weight: ArrayLike | None, rows: int) -> NDArray[np.float64]:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},), got {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("sample_weight must be finite, never negative, and not all zero")
    weights = np.broadcast_to(weights, rows)
    return weights / weights.sum()


def _stacked(alphas: Sequence[float], fits: Sequence[Fit], one_target: bool) -> LassoPath:
    targets = 0 if one_target else slice(None)
    return LassoPath(
        np.array(alphas),
        np.stack([to_numpy(fit.coef[targets]) for fit in fits]),
        np.stack([to_numpy(fit.intercept[targets]) for fit in fits]),
        np.array([fit.iterations for fit in fits]),
        np.array([fit.complaint is None for fit in fits]),
    )
