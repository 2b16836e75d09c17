"""The B-splines in τ that make each coefficient a smooth curve over the region."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline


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
