"""From a file's own units to the [0, 1] that image models know, and back."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from deepadmm.io.images.stacks import Plane

# Values that span this much of white, or any with 8 bits, are an ordinary picture's.
_ORDINARY_SPAN = 0.25, 4.0
_OUTLIERS = 0.001
# This many spans beyond the bulk, a value is out of all that a model has seen, and would ring.
_FAR = 2.0
_MOST_SAMPLES = 2**20


class Units(NamedTuple):
    """``(value − black) / span`` is what a model sees. Values beyond ``usual`` count as missing."""

    black: float
    span: float
    usual: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, plane: Plane, white: float) -> "Units":
        """Those of the file's ``white`` if the plane fills them, and otherwise the plane's own."""
        low, high = _bulk(plane)
        least, most = (white * share for share in _ORDINARY_SPAN)
        is_ordinary = least <= high - low and max(-low, high) <= most
        if plane.values.dtype == np.uint8:
            return cls(0.0, white)
        span = high - low or white
        usual = low - _FAR * span, high + _FAR * span
        return cls(0.0, white, usual) if is_ordinary else cls(low, span, usual)

    def to_model(self, plane: Plane) -> np.ndarray:
        """float32. Each value that is missing takes that of the nearest known pixel."""
        values, known = plane.values, self._is_seen(plane)
        pixels = np.empty(values.shape, np.float32)
        for own, seen, scaled in zip(values, known, pixels, strict=True):
            if not seen.all():
                nearest = distance_transform_edt(~seen, return_distances=False, return_indices=True)
                own = own[tuple(nearest)] if seen.any() else np.full(own.shape, self.black)
            scaled[...] = (own.astype(np.float64) - self.black) / self.span
        return pixels

    def to_file(self, pixels: np.ndarray, plane: Plane) -> np.ndarray:
        """In the plane's type, rounded and clipped. Missing values stay missing, and no others."""
        result, kind = plane.values.copy(), plane.values.dtype
        for own, seen, scaled in zip(result, self._is_seen(plane), pixels, strict=True):
            values = scaled.astype(np.float64) * self.span + self.black
            if kind.kind == "f":
                values = values.clip(np.finfo(kind).min, np.finfo(kind).max)
            else:
                top = np.nextafter(_largest(plane) + 1.0, 0)  # 64 bits would round upwards
                values = values.round().clip(np.iinfo(kind).min, top)
            values = values.astype(kind)
            np.copyto(own, values, where=seen & (values != plane.no_data))
        return result

    def _is_seen(self, plane: Plane) -> np.ndarray:
        low, high = map(np.float64, self.usual)
        seen: np.ndarray = is_known(plane) & (low <= plane.values) & (plane.values <= high)
        return seen


def white_of(planes: Iterable[Plane]) -> float:
    """What ``--sigma 255`` stands for, in all of a file's planes.

    That is the largest value of 8 or 16 bits, and 1 for floats that lie about [0, 1]. Otherwise it
    is the span of the values.
    """
    low, high = np.inf, -np.inf
    for plane in planes:
        if plane.values.dtype.kind != "f" and plane.values.itemsize <= 2:
            return _largest(plane)
        if is_known(plane).any():
            own_low, own_high = _bulk(plane)
            low, high = min(low, own_low), max(high, own_high)
    is_unit = high - low >= 0.01 and max(-low, high) <= _ORDINARY_SPAN[1]
    return float(high - low) if high > low and not is_unit else 1.0


def is_known(plane: Plane) -> np.ndarray:
    known: np.ndarray = np.isfinite(plane.values) & (plane.values != plane.no_data)
    return known


def _largest(plane: Plane) -> float:
    return float(2 ** (plane.bits - (plane.values.dtype.kind == "i")) - 1)


def _bulk(plane: Plane) -> tuple[float, float]:
    """The range of the known values, without a few hot or dead pixels."""
    step = int(np.sqrt(plane.values.size / _MOST_SAMPLES)) + 1
    some = plane._replace(values=plane.values[:, ::step, ::step])
    values = some.values[is_known(some)].astype(np.float64)
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS])
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))
