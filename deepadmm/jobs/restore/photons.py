"""What the flags say about photon noise, and rounding that keeps a frame's brightness."""

import warnings
from typing import NamedTuple

import numpy as np

# Plain rounding may change the mean by this share.
_MAX_BIAS = 0.007
# These steps along the rows and the columns give thresholds that cover [0, 1) evenly (Roberts).
_DITHER_STEPS = 0.7548776662466927, 0.5698402909980532


class PhotonFlags(NamedTuple):
    """``--noise photon``, with ``--gain`` and ``--offset`` if they were given."""

    gain: float | None = None
    offset: float | None = None

    def normalised(self, black: float, span: float) -> "PhotonFlags":
        """Return the flags for ``(value − black) / span``."""
        gain = None if self.gain is None else self.gain / span
        return PhotonFlags(gain, None if self.offset is None else (self.offset - black) / span)


def rounded_counts(values: np.ndarray) -> np.ndarray:
    """Round (..., H, W) to integers, with ordered dithering if the mean would change otherwise.

    A background of 0.3 counts would round to 0, and its light would be lost.
    """
    rounded: np.ndarray = values.round()
    total = values.sum(dtype=float)
    if abs(rounded.sum(dtype=float) - total) <= _MAX_BIAS * abs(total):
        return rounded
    warnings.warn(
        "the counts are so low that rounding would change the brightness, so the result is "
        "dithered. To keep the fractions, add --float",
        stacklevel=1,
    )
    rows, columns = (
        np.arange(n) * s for n, s in zip(values.shape[-2:], _DITHER_STEPS, strict=True)
    )
    dithered: np.ndarray = np.floor(values + (rows[:, None] + columns) % 1).astype(values.dtype)
    return dithered
