"""Checks of the estimator's parameters, and the B-splines in τ that they describe."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline

from deepadmm.estimators.quantile.penalties import PENALTIES

_CHOICES: dict[str, tuple[Any, ...]] = {
    "penalty": tuple(PENALTIES),
    "criterion": ("cv", "bic"),
    "standardize": ("auto", True, False),
    "verbose": ("auto", True, False),
}
_SMALLEST_INTEGER = {"degree": 1, "n_alphas": 2, "max_iter": 1}


def check_parameters(settings: dict[str, Any]) -> None:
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
    size, levels = settings["n_basis"], len(quantile_levels(settings["quantiles"]))
    if size is not None and not (isinstance(size, Integral) and 1 <= int(size) <= levels):
        raise ValueError(
            f"n_basis must be an integer from 1 to the number of quantiles, {levels}, got {size!r}"
        )


def quantile_levels(quantiles: ArrayLike) -> NDArray[np.float64]:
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


def default_basis_size(samples: int, levels: int) -> int:
    """Return K ≈ 2 n^(1/5), limited to the number of quantile levels."""
    return min(round(2 * samples**0.2), levels)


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
