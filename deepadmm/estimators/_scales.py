"""Exact rescaling of data whose squares would overflow or underflow."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

SMALLEST, LARGEST = float(np.finfo(np.float64).tiny), float(np.finfo(np.float64).max)
_ORDINARY_EXPONENT = 100


def units_for(peaks: ArrayLike) -> NDArray[Any]:
    """Return a power of two near each magnitude, or 1 if it is zero or of an ordinary size.

    Division by a power of two does not round, so rescaling by these units loses nothing.
    """
    exponents = np.frexp(np.asarray(peaks, np.float64))[1] - 1
    return np.ldexp(1.0, np.where(np.abs(exponents) > _ORDINARY_EXPONENT, exponents, 0))


def out_of_range(what: str, remedy: str) -> ValueError:
    """Build the error for a result that float64 cannot hold."""
    return ValueError(
        f"{what} would be outside the range of float64, about 1e-308 to 1e308. {remedy}"
    )
