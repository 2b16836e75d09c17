"""Conversion between a file's units and the range [0, 1] that image models expect."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from deepadmm.io.images.stacks import Plane

# A picture is ordinary if it has 8 bits, or if its values span this much of white.
_ORDINARY_SPAN = 0.25, 4.0
_TAIL = 0.001
# A value this many spans beyond the others is outside any training data, and would cause ringing.
_OUTLIER_SPANS = 2.0
_MAX_SAMPLES = 2**20


class ValueRange(NamedTuple):
    """A model gets ``(value − black) / span``. Values beyond ``limits`` count as missing."""

    black: float
    span: float
    limits: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, plane: Plane, white: float) -> "ValueRange":
        """Return the range [0, white] if the plane fills it, and otherwise its own range."""
        low, high = _robust_range(plane)
        least, most = (white * share for share in _ORDINARY_SPAN)
        is_ordinary = least <= high - low and max(-low, high) <= most
        if plane.values.dtype == np.uint8:
            return cls(0.0, white)
        span = high - low or white
        limits = low - _OUTLIER_SPANS * span, high + _OUTLIER_SPANS * span
        return cls(0.0, white, limits) if is_ordinary else cls(low, span, limits)

    def to_model(self, plane: Plane) -> np.ndarray:
        """Scale to float32. Each missing value is replaced by the nearest known pixel."""
        values, known = plane.values, self._is_usable(plane)
        pixels = np.empty(values.shape, np.float32)
        for channel, usable, scaled in zip(values, known, pixels, strict=True):
            if not usable.all():
                index = distance_transform_edt(~usable, return_distances=False, return_indices=True)
                channel = channel[tuple(index)] if usable.any() else np.array(self.black)
            scaled[...] = (channel.astype(np.float64) - self.black) / self.span
        return pixels

    def to_file(
        self,
        pixels: np.ndarray,
        plane: Plane,
        as_float: bool = False,
        rounded: Callable[[np.ndarray], np.ndarray] = np.round,
    ) -> np.ndarray:
        """Convert to the plane's type, or to float32. Exactly the missing values stay missing."""
        kind: np.dtype = np.dtype(np.float32) if as_float else plane.values.dtype
        result = plane.values.astype(kind)
        for channel, usable, scaled in zip(result, self._is_usable(plane), pixels, strict=True):
            values = scaled.astype(np.float64) * self.span + self.black
            if kind.kind == "f":
                values = values.clip(np.finfo(kind).min, np.finfo(kind).max)
            else:
                top = np.nextafter(_largest(plane) + 1.0, 0)  # 64 bits would round upwards
                values = rounded(values).clip(np.iinfo(kind).min, top)
            values = values.astype(kind)
            np.copyto(channel, values, where=usable & (values != plane.no_data))
        return result

    def _is_usable(self, plane: Plane) -> np.ndarray:
        low, high = map(np.float64, self.limits)
        usable: np.ndarray = is_known(plane) & (low <= plane.values) & (plane.values <= high)
        return usable


def white_of(planes: Iterable[Plane]) -> float:
    """Return the value that ``--sigma 255`` stands for, over all the planes of a file.

    That is the largest value of 8 or 16 bits, and 1 for floats that lie about [0, 1]. Otherwise it
    is the span of the values.
    """
    low, high = np.inf, -np.inf
    for plane in planes:
        if plane.values.dtype.kind != "f" and plane.values.itemsize <= 2:
            return _largest(plane)
        if is_known(plane).any():
            own_low, own_high = _robust_range(plane)
            low, high = min(low, own_low), max(high, own_high)
    is_unit = high - low >= 0.01 and max(-low, high) <= _ORDINARY_SPAN[1]
    return float(high - low) if high > low and not is_unit else 1.0


def is_known(plane: Plane) -> np.ndarray:
    known: np.ndarray = np.isfinite(plane.values) & (plane.values != plane.no_data)
    return known


def _largest(plane: Plane) -> float:
    return float(2 ** (plane.bits - (plane.values.dtype.kind == "i")) - 1)


def _robust_range(plane: Plane) -> tuple[float, float]:
    """Return the range of the known values, without a few hot or dead pixels."""
    step = int(np.sqrt(plane.values.size / _MAX_SAMPLES)) + 1
    some = plane._replace(values=plane.values[:, ::step, ::step])
    values = some.values[is_known(some)].astype(np.float64)
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))
