"""The meaning of each axis of stored k-space, which ``--axes`` states with one letter each."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepadmm.io.kspace.files import Scan

LETTERS = "S for slices, T for time, C for coils, H for rows and W for columns"
# Images are at least this wide, so a shorter last axis holds slices or coils.
MIN_IMAGE_SIDE = 16


def checked_axes(given: str) -> str:
    """Check the value of ``--axes``, and return it in capitals."""
    axes = given.upper()
    if len(set(axes)) != len(axes) or not set("HW") <= set(axes) <= set("SDTCHW"):
        raise ValueError(
            f"--axes {given} must name each axis once, and include H and W: use {LETTERS}. "
            "D is the readout of 3-D k-space"
        )
    if {"S", "D"} <= set(axes):
        raise ValueError(f"--axes {given} has both S and D. A 3-D volume's slices come from D")
    return axes


class Layout(NamedTuple):
    """``axes`` has a letter for each axis of the stored ``shape``. A frame is one image's data."""

    axes: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: str | None, has_coils: bool) -> "Layout":
        """Without ``axes``, three axes are (slices, H, W), or (coils, H, W) if ``has_coils``."""
        if axes is not None:
            if len(axes) != len(shape):
                raise ValueError(
                    f"--axes {axes} names {len(axes)} axes, and the complex k-space has shape "
                    f"{shape}"
                )
            return cls(axes, shape)
        if not 2 <= len(shape) <= 4:
            raise ValueError(
                "k-space is (H, W), (slices, H, W) or (slices, coils, H, W), and this has shape "
                f"{shape}. Name any other order with --axes: {LETTERS}"
            )
        if shape[-1] < MIN_IMAGE_SIDE <= max(shape[:-2], default=0):
            likely = "HWC" if len(shape) == 3 else "SHWC" if shape[0] < shape[2] else "HWSC"
            raise ValueError(
                f"k-space has shape {shape}, and the image's two axes must be the last unless "
                f"--axes gives the order, as in --axes {likely}: {LETTERS}"
            )
        return cls("SHW" if len(shape) == 3 and not has_coils else "SCHW"[-len(shape) :], shape)

    @property
    def frame_axes(self) -> str:
        """The slice and time axes, in their stored order."""
        return "".join(axis for axis in self.axes if axis in "ST")

    def sizes(self, axes: str) -> tuple[int, ...]:
        """Return the sizes of ``axes``. An axis that is not stored has size 1."""
        stored = dict(zip(self.axes, self.shape, strict=True))
        return tuple(stored.get(axis, 1) for axis in axes)

    def frames(self) -> list[tuple[int, ...]]:
        """Return each frame's index along ``frame_axes``."""
        return list(np.ndindex(self.sizes(self.frame_axes)))

    def read(self, scan: Scan, frame: tuple[int, ...], coils: slice = slice(None)) -> Tensor:
        """Read one frame, as (1, coils, H, W)."""
        indices = dict(zip(self.frame_axes, frame, strict=True))
        wanted: dict[str, int | slice] = {"C": coils, **indices}
        part = scan.read(tuple(wanted.get(axis, slice(None)) for axis in self.axes))
        remaining = "".join(axis for axis in self.axes if axis not in indices)
        return arranged_as(torch.from_numpy(part), remaining, "CHW")[None].contiguous()

    def spread(self, name: str, values: Tensor, *, is_mask: bool) -> Tensor:
        """Broadcast a mask or sensitivities to (*frames, coils, H, W).

        Their axes are in the k-space's order or, if that does not fit, in the default order. An
        axis along which they are constant may be left out, or have size 1.
        """
        given, order = tuple(values.shape), self.frame_axes + "CHW"
        while values.ndim > len(self.axes) and len(values) == 1:
            values = values[0]
        sizes, matches = self.sizes(order), []
        for axes in (a for each in (self.axes, order) for a in _candidate_axes(each, values.ndim)):
            arranged = arranged_as(values, axes, order)
            fits = all(n in (1, m) for n, m in zip(arranged.shape, sizes, strict=True))
            if fits and (is_mask or arranged.shape[-3:] == sizes[-3:]):
                matches.append(arranged)
        if not matches:
            raise ValueError(
                f"{name} has shape {given}, which does not fit k-space of shape {self.shape} "
                f"that is read as --axes {self.axes}"
            )
        # All coils share a mask, so an axis that could be slices or coils is taken for slices.
        return min(matches, key=lambda each: each.shape[-3]).expand(sizes)


def _candidate_axes(axes: str, count: int) -> Iterator[str]:
    """Yield each choice of ``count`` of ``axes``, later axes first. One axis is a row of lines."""
    image = "".join(axis for axis in axes if axis in "HW")
    if count < 2:
        yield image[2 - count :]
    for chosen in combinations(axes[::-1], count):
        if set(image) <= set(chosen):
            yield "".join(chosen[::-1])


def arranged_as(values: Tensor, axes: str, order: str) -> Tensor:
    """Permute ``values`` from ``axes`` to ``order``. A missing axis gets size 1."""
    axes += "".join(axis for axis in order if axis not in axes)
    values = values.reshape(*values.shape, *[1] * (len(axes) - values.ndim))
    return values.permute([axes.index(axis) for axis in order])
