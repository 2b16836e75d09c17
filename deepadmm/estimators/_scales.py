"""Exact changes of units, for data whose squares would overflow or underflow."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

SMALLEST, LARGEST = float(np.finfo(np.float64).tiny), float(np.finfo(np.float64).max)
_ORDINARY_EXPONENT = 100


def units_for(peaks: ArrayLike) -> NDArray[Any]:
    """A power of two near each magnitude, or 1 where that is zero or of an ordinary size.

    Dividing by a power of two does not round, so the result is that of the same data near 1.
    """
    exponents = np.frexp(np.asarray(peaks, np.float64))[1] - 1
    return np.ldexp(1.0, np.where(np.abs(exponents) > _ORDINARY_EXPONENT, exponents, 0))


def out_of_range(what: str, remedy: str) -> ValueError:
    """The error for a result that float64 cannot hold."""
    return ValueError(
        f"{what} would be outside the range of float64, about 1e-308 to 1e308. {remedy}"
    )
