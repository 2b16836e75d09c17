"""The ``Lasso`` estimator and its regularisation path."""

from numbers import Integral
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from deepadmm.estimators._shared import as_array
from deepadmm.estimators.lasso.base import BaseLasso, alpha_grid
from deepadmm.utils.checks import non_negative_number


class LassoPath(NamedTuple):
    """The alphas, largest first, and ``Lasso``'s attributes stacked along them."""

    alphas: NDArray[np.float64]
    coef: NDArray[np.float64]
    intercept: NDArray[np.float64]
    n_iter: NDArray[np.int64]
    converged: NDArray[np.bool_]


class Lasso(BaseLasso):
    """Minimises ``1/(2n) ‖y − Xβ − c‖² + α‖β‖₁``, separately for each column of y.

    Args:
        alpha: α, as one number or one for each target.
        fit_intercept: Whether to fit c, which is not penalised.
        positive: Whether to require β ≥ 0.
        tol: The relative error accepted in the optimality conditions. It matters only if nearly
            dependent columns prevent them from holding to rounding error.
        max_iter: The limit on the active-set steps for each target.
        device: The device on which ADMM warm-starts many targets. None is the CPU.

    Attributes:
        coef_, intercept_: β and c: (p,) and a number, or (targets, p) and (targets,).
        converged_, n_iter_: Whether every target converged, and the most steps that any took.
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
        predictors, responses, Y, weights = self._validate(X, y, sample_weight)
        if len(alphas) not in (1, Y.shape[1]):
            raise ValueError(f"alpha has {len(alphas)} values, but y has {Y.shape[1]} targets")
        problem = self._problem(predictors, Y, weights, 1)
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
        """Return warm-started fits along a path of alphas, without changing this estimator.

        ``alphas`` is a list or a count. A count gives a geometric grid, from the smallest alpha
        that makes β zero to ``eps`` times that.
        """
        predictors, responses, Y, weights = self._validate(X, y, sample_weight, record=False)
        grid = alpha_grid(alphas, eps)
        problem = self._problem(predictors, Y, weights, len(grid))
        if isinstance(alphas, Integral):
            grid = grid * problem.largest_alphas().max()
        solvers = self._solvers(problem, np.full(Y.shape[1], grid[0]))
        fits = [solver.solve(alpha) for solver in solvers for alpha in grid]
        self._warn_if_unconverged(fits)
        _, coef, intercept, steps, converged = (
            values.reshape(Y.shape[1], len(grid), *values.shape[1:]).swapaxes(0, 1)
            for values in map(np.array, zip(*fits, strict=True))
        )
        if responses.ndim == 1:
            coef, intercept = coef[:, 0], intercept[:, 0]
        return LassoPath(grid, coef, intercept, steps.max(axis=1), np.all(converged, axis=1))
