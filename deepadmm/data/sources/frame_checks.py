"""Which frames, and which part of each, can be trained on without clean data."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

import numpy as np
import torch

from deepadmm.imaging.noise.photon import padding_value
from deepadmm.io.images.jpeg import is_jpeg
from deepadmm.io.images.stacks import Plane
from deepadmm.io.images.value_range import is_known

# A missing pixel gets a copy of its neighbour's noise, so only this share may be missing.
_MAX_MISSING = 0.01


class Frame(NamedTuple):
    """``white`` is the value that a sigma of 255 stands for in this file, as in ``restore``.

    Only the rows and columns in ``window`` are trained on.
    """

    name: str
    path: Path
    plane: Plane
    white: float
    window: tuple[slice, slice] = slice(None), slice(None)

    @property
    def side(self) -> int:
        return int(min(self.plane.values[0][self.window].shape))


def is_blank(plane: Plane) -> bool:
    return bool((plane.values == plane.values.flat[0]).all() or not is_known(plane).any())


def inside_border(plane: Plane) -> tuple[slice, slice]:
    """Return the rows and columns inside any border of missing values or of padding.

    Such a border has no noise. Training on it as if it had would bias the loss.
    """
    values, is_data = plane.values, is_known(plane)
    edges = values[:, 0], values[:, -1], values[:, :, 0], values[:, :, -1]
    if any((edge == edge.flat[0]).all() for edge in edges):
        known = torch.from_numpy(np.where(is_data, values.astype(np.float64), np.nan))
        if (padding := padding_value(known)) is not None:
            is_data &= values != padding
    rows, columns = (np.flatnonzero(is_data.any((0, axis))).tolist() for axis in (2, 1))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def check_missing(frame: Frame, *, has_mask: bool) -> None:
    missing = 1 - is_known(frame.plane)[:, *frame.window].mean()
    if missing > (0 if has_mask else _MAX_MISSING):
        advice = f"Up to {_MAX_MISSING:.0%} can be filled in: crop the frame, or leave it out."
        raise ValueError(
            f"it holds NaN, infinity or the no-data value in {100 * missing:.2g}% of its pixels. "
            + ("Under a mask, a missing pixel must be 0." if has_mask else advice)
        )


def without_small(frames: Sequence[Frame], crop: int) -> list[Frame]:
    """Crops shrink to fit every frame, so a few small frames would spoil the whole run."""
    least = min(crop, median_high(frame.side for frame in frames))
    if small := [frame for frame in frames if frame.side < least]:
        warnings.warn(
            f"frames with a side of fewer than {least} pixels are left out, such as "
            f"{small[0].name} ({len(small)} of {len(frames)})",
            stacklevel=1,
        )
    return [frame for frame in frames if frame.side >= least]


def warn_of_jpegs(frames: Sequence[Frame]) -> None:
    if path := next(filter(is_jpeg, dict.fromkeys(frame.path for frame in frames)), None):
        warnings.warn(
            f"{path} is a JPEG. Compression correlates the noise of neighbouring pixels, so the "
            "model will learn to keep it. Use the uncompressed frames.",
            stacklevel=1,
        )
