"""The ``RegionalQuantileRegressor`` estimator, the checks of its parameters, and its splines."""

import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from deepadmm.estimators._shared import (
    ConvergenceWarning,
    as_array,
    at_full_precision,
    to_numpy,
    to_tensor,
)
from deepadmm.estimators.quantile.penalties import PENALTIES, Alphas, PenalisedProblem
from deepadmm.estimators.quantile.problem import QuantileFit, QuantileProblem
from deepadmm.estimators.quantile.tuning import GridSearch, Splits

_AROUND_THE_MEDIAN = (0.4, 0.425, 0.45, 0.475, 0.5, 0.525, 0.55, 0.575, 0.6)
_ROUNDING = 1e-12
_CHOICES: dict[str, tuple[Any, ...]] = {
    "penalty": tuple(PENALTIES),
    "criterion": ("cv", "bic"),
    "standardize": ("auto", True, False),
    "verbose": ("auto", True, False),
}
_SMALLEST_INTEGER = {"degree": 1, "n_alphas": 2, "max_iter": 1}


class _Unspecified(float):
    """A default value that can be distinguished from the same number passed explicitly."""


_MEDIAN = _Unspecified(0.5)


class RegionalQuantileRegressor(RegressorMixin, BaseEstimator):
    """Fits ``Q_τ(Y | X) = X L + [1, X] Σ_k φ_k(τ) Θ_k`` over a range of τ: L low-rank, Θ sparse.

    For n rows, p predictors, m responses, b levels and K B-splines φ, it minimises::

        1/(nb) Σ_ℓ Σ_ig ρ_τℓ(Y − Q_τℓ)_ig  +  Σ_i c_i σ_i(XL)  +  Σ_{j≥1,g} d_jg ‖θ_jg‖₂

    Args:
        quantiles: The levels τ_ℓ. The region runs from the lowest level to the highest.
        n_basis, degree: The splines' number K and degree. None gives K = 2 n^(1/5), at most b.
        penalty: "plain" uses the alphas as c and d. "adaptive" divides them by the sizes in a
            first, plain fit, and "scad" uses SCAD's slope at those sizes.
        alpha_rank, alpha_group: None is tuned, and ``numpy.inf`` removes that part of the model.
        criterion: Tune by cross-validated check loss ("cv") or an information criterion ("bic").
        cv: A number of shuffled folds, a splitter, or a list of (train, test) indices.
        n_alphas: The length of each side of the grid. A side extends if its last value is best.
        standardize: Whether the objective is that of centred X and Y with columns of unit spread,
            so that their units do not matter. "auto" is true unless the penalty is "plain".
        tol, max_iter: The limits on the relative residuals and the iterations of each solve.
        random_state: The seed for shuffling the folds.
        device: The PyTorch device. None is the CPU.
        verbose: Whether to show a progress bar while tuning. "auto" shows it on a terminal.

    Attributes:
        low_rank_coef_, rank_: L (p, m), in the data's units, and the rank of XL.
        spline_coef_: Θ (K, p + 1, m), in the data's units, with the intercept first.
        quantiles_, basis_: The levels (b,), and φ at those levels (b, K).
        support_: A mask (p, m) of the nonzero θ_jg.
        selected_: The same as (predictor, response) pairs of column names, or else of indices.
        residuals_: The residuals of the training rows, (b, n, m).
        alpha_rank_, alpha_group_: The alphas that were used.
        rank_weights_, group_weights_, objective_: c, d (p, m), and the minimum.
        tuning_: A dict of arrays with one entry for each pair of alphas tried, or None.
        converged_, n_iter_: Whether every solve converged, and the iterations of the last one.
    """

    def __init__(
        self,
        quantiles: ArrayLike = _AROUND_THE_MEDIAN,
        *,
        n_basis: int | None = None,
        degree: int = 1,
        penalty: str = "scad",
        alpha_rank: float | None = None,
        alpha_group: float | None = None,
        criterion: str = "cv",
        cv: Any = 5,
        n_alphas: int = 12,
        standardize: bool | str = "auto",
        tol: float = 5e-4,
        max_iter: int = 5000,
        random_state: int | np.random.RandomState | None = 0,
        device: str | torch.device | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.quantiles = quantiles
        self.n_basis = n_basis
        self.degree = degree
        self.penalty = penalty
        self.alpha_rank = alpha_rank
        self.alpha_group = alpha_group
        self.criterion = criterion
        self.cv = cv
        self.n_alphas = n_alphas
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device
        self.verbose = verbose

    @at_full_precision
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit X (n, p) to y (n, m) or (n,), tuning whichever alpha is None."""
        _check_parameters(self.get_params(deep=False))
        X, y = as_array(X), as_array(y)
        response_names = getattr(y, "columns", None)
        predictors, responses = validate_data(
            self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=2, dtype=np.float64
        )
        self._flat = responses.ndim == 1
        whole = self._prepare(predictors, responses.reshape(len(responses), -1))

        self.tuning_ = None
        if self.alpha_rank is None or self.alpha_group is None:
            search = GridSearch(whole, self._splits(predictors, responses), self.n_alphas)
            alphas = search.run(self.verbose)
            self.tuning_ = search.table()
        else:
            alphas = Alphas(self.alpha_rank, self.alpha_group)
        # The search does not warm-start this fit, so that passing these alphas reproduces it.
        fit = whole.solve(alphas)

        self._set_fitted(whole, alphas, fit)
        names = getattr(self, "feature_names_in_", range(self.n_features_in_))
        targets = list(range(self.support_.shape[1]) if response_names is None else response_names)
        self.selected_ = [(names[j], targets[g]) for j, g in np.argwhere(self.support_)]
        self._report_convergence(whole.first, fit)
        return self

    def coef_curves(self, quantile: ArrayLike | None = None) -> NDArray[np.float64]:
        """Return S(τ), the intercept and the sparse effects: (..., p + 1, m) for levels (...).

        None gives the b fitted levels. The whole slope is this plus ``low_rank_coef_``.
        """
        check_is_fitted(self)
        levels = np.asarray(self.quantiles_ if quantile is None else quantile, dtype=np.float64)
        low, high = self.quantiles_.min(), self.quantiles_.max()
        if not np.all((levels >= low - _ROUNDING) & (levels <= high + _ROUNDING)):
            raise ValueError(
                f"quantile={levels} is outside the fitted region, {low:g} to {high:g}: "
                "ask for a quantile inside it, or fit again with other quantiles"
            )
        return np.tensordot(self._splines(levels), self.spline_coef_, axes=1)

    def predict(
        self, X: ArrayLike, quantile: ArrayLike = _MEDIAN, *, sort: bool = False
    ) -> NDArray[np.float64]:
        """Predict each response's quantile: (n, m), or (n,) for a 1-D y. Levels add leading axes.

        The default is the median, or the middle of the region if that excludes the median. ``sort``
        rearranges each row's values so that they increase with the requested levels.
        """
        check_is_fitted(self)
        low, high = self.quantiles_.min(), self.quantiles_.max()
        if quantile is _MEDIAN and not low - _ROUNDING <= 0.5 <= high + _ROUNDING:
            quantile = (low + high) / 2
        curves = self.coef_curves(quantile)
        rows = validate_data(self, as_array(X), reset=False, dtype=np.float64)
        predicted = rows @ (self.low_rank_coef_ + curves[..., 1:, :]) + curves[..., :1, :]
        if sort:
            levels = np.asarray(self.quantiles_ if quantile is None else quantile)
            ranks = np.argsort(np.argsort(levels, axis=None))
            rising = np.sort(predicted.reshape(levels.size, *predicted.shape[-2:]), axis=0)
            predicted = rising[ranks].reshape(predicted.shape)
        return predicted[..., 0] if self._flat else predicted

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return D², the fraction of check loss explained, averaged over levels and responses."""
        check_is_fitted(self)
        y, sample_weight = as_array(y), as_array(sample_weight)
        pairs = zip(self.predict(X, self.quantiles_), self.quantiles_, strict=True)
        scores = [
            d2_pinball_score(y, predicted, alpha=level, sample_weight=sample_weight)
            for predicted, level in pairs
        ]
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _prepare(self, X: NDArray[Any], Y: NDArray[Any]) -> PenalisedProblem:
        self.quantiles_ = _quantile_levels(self.quantiles)
        size = self.n_basis or min(round(2 * len(X) ** 0.2), len(self.quantiles_))
        self._splines = spline_basis(self.quantiles_, size, self.degree)
        self.basis_ = self._splines(self.quantiles_)
        automatic = self.standardize == "auto"
        problem = QuantileProblem(
            *(to_tensor(array, self.device) for array in (X, Y, self.quantiles_, self.basis_)),
            standardize=self.penalty != "plain" if automatic else bool(self.standardize),
        )
        fixed = self.alpha_rank, self.alpha_group
        return PenalisedProblem(problem, self.penalty, fixed, self.tol, self.max_iter)

    def _splits(self, X: NDArray[Any], y: NDArray[Any]) -> Splits | None:
        if self.criterion == "bic":
            return None
        if isinstance(self.cv, Integral):
            # Tables are often sorted, which would make consecutive folds unlike each other.
            return KFold(self.cv, shuffle=True, random_state=self.random_state).split(X, y)
        return check_cv(self.cv).split(X, y)

    def _set_fitted(self, whole: PenalisedProblem, alphas: Alphas, fit: QuantileFit) -> None:
        problem, weights = whole.problem, whole.weights(alphas)
        self.alpha_rank_, self.alpha_group_ = alphas
        self.rank_weights_, self.group_weights_ = to_numpy(weights.rank), to_numpy(weights.group.T)
        self.low_rank_coef_, self.spline_coef_ = map(to_numpy, problem.coefficients(fit))
        self.rank_, self.support_ = fit.rank, to_numpy(fit.support.T)
        self.residuals_ = to_numpy(problem.residuals(fit).mT * problem.y_scale)
        self.objective_, self.n_iter_ = float(problem.objective(fit, weights)), fit.iterations

    def _report_convergence(self, first: QuantileFit, last: QuantileFit) -> None:
        messages = [fit.message for fit in (last, first) if not fit.converged]
        if self.tuning_ is not None and not self.tuning_["converged"].all():
            failed, tried = (~self.tuning_["converged"]).sum(), len(self.tuning_["converged"])
            messages.append(
                f"{failed} of the {tried} models tried in tuning did not converge, "
                "which may have affected the choice. Raise max_iter or tol."
            )
        self.converged_ = not messages
        if messages:
            warnings.warn(messages[0], ConvergenceWarning, stacklevel=4)


def _check_parameters(settings: dict[str, Any]) -> None:
    """Raise a ``ValueError`` unless the result of ``get_params`` is valid."""
    for name, choices in _CHOICES.items():
        if settings[name] not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {settings[name]!r}")
    for name, smallest in _SMALLEST_INTEGER.items():
        value = settings[name]
        if not isinstance(value, Integral) or int(value) < smallest:
            raise ValueError(f"{name} must be an integer of at least {smallest}, got {value!r}")
    for name in ("alpha_rank", "alpha_group"):
        value = settings[name]
        if value is not None and not (isinstance(value, Real) and float(value) >= 0):
            raise ValueError(f"{name} must be None, zero or positive, got {value!r}")
    if not (isinstance(settings["tol"], Real) and float(settings["tol"]) > 0):
        raise ValueError(f"tol must be positive, got {settings['tol']!r}")
    size, levels = settings["n_basis"], len(_quantile_levels(settings["quantiles"]))
    if size is not None and not (isinstance(size, Integral) and 1 <= int(size) <= levels):
        raise ValueError(
            f"n_basis must be an integer from 1 to the number of quantiles, {levels}, got {size!r}"
        )


def _quantile_levels(quantiles: ArrayLike) -> NDArray[np.float64]:
    """Return ``quantiles`` as a vector, in the order given."""
    message = f"quantiles must be distinct numbers strictly between 0 and 1, got {quantiles!r}"
    try:
        levels = np.array(quantiles, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    usable = np.unique(levels[(levels > 0) & (levels < 1)])
    if not levels.size or usable.shape != levels.shape:
        raise ValueError(message)
    return levels


def spline_basis(levels: NDArray[np.float64], size: int, degree: int) -> BSpline:
    """Return φ, which maps τ of any shape to (..., size). Its entries sum to one.

    The knots follow the sorted ``levels``, so every spline covers a level, however they are spaced.
    The degree is at most ``size − 1``, so a single spline is a constant.
    """
    if size == 1:
        return BSpline([0.0, 1.0], np.eye(1), 0)
    degree = min(degree, size - 1)
    breaks = np.quantile(levels, np.linspace(0, 1, size - degree + 1))
    return BSpline(np.pad(breaks, degree, mode="edge"), np.eye(size), degree)
