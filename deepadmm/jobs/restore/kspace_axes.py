"""What each axis of stored k-space is, and how masks and sensitivities line up with it."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepadmm.io.kspace import Scan

LETTERS = "S for slices, T for time, C for coils, H for rows and W for columns"
# No image is this narrow, so a last axis of this length holds slices or coils.
NARROWEST = 16


def checked_axes(given: str) -> str:
    """The value of ``--axes``, in capitals."""
    axes = given.upper()
    if len(set(axes)) != len(axes) or not set("HW") <= set(axes) <= set("STCHW"):
        raise ValueError(
            f"--axes {given} must name each axis once, and include H and W: use {LETTERS}"
        )
    return axes


class Layout(NamedTuple):
    """``axes`` has a letter for each axis of the stored ``shape``. A frame is one image's data."""

    axes: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: str | None, has_coils: bool) -> "Layout":
        """Without ``axes``, three axes are (slices, H, W), unless there are sensitivities."""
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
        if shape[-1] < NARROWEST <= max(shape[:-2], default=0):
            likely = "HWC" if len(shape) == 3 else "SHWC" if shape[0] < shape[2] else "HWSC"
            raise ValueError(
                f"k-space has shape {shape}, and the image's two axes must be the last unless "
                f"--axes gives the order, as in --axes {likely}: {LETTERS}"
            )
        return cls("SHW" if len(shape) == 3 and not has_coils else "SCHW"[-len(shape) :], shape)

    @property
    def frame_axes(self) -> str:
        """Those of slices and time, in their stored order."""
        return "".join(axis for axis in self.axes if axis in "ST")

    def sizes(self, axes: str) -> tuple[int, ...]:
        """An axis that is not stored has a size of 1."""
        stored = dict(zip(self.axes, self.shape, strict=True))
        return tuple(stored.get(axis, 1) for axis in axes)

    def frames(self) -> list[tuple[int, ...]]:
        """Each frame's index along ``frame_axes``."""
        return list(np.ndindex(self.sizes(self.frame_axes)))

    def read(self, scan: Scan, frame: tuple[int, ...]) -> Tensor:
        """One frame, as (1, coils, H, W)."""
        places = dict(zip(self.frame_axes, frame, strict=True))
        part = scan.read(tuple(places.get(axis, slice(None)) for axis in self.axes))
        left = "".join(axis for axis in self.axes if axis not in places)
        return _arranged(torch.from_numpy(part), left, "CHW")[None].contiguous()

    def spread(self, name: str, values: Tensor, *, is_mask: bool) -> Tensor:
        """A mask or sensitivities, as (*frames, coils, H, W).

        Their axes come in the k-space's order or, if that does not fit, in the usual order. Those
        that they are the same along may be left out, or have a size of 1.
        """
        given, order = tuple(values.shape), self.frame_axes + "CHW"
        while values.ndim > len(self.axes) and len(values) == 1:
            values = values[0]
        for axes in itertools.chain(
            _readings(self.axes, values.ndim), _readings(order, values.ndim)
        ):
            arranged = _arranged(values, axes, order)
            fits = all(n in (1, m) for n, m in zip(arranged.shape, self.sizes(order), strict=True))
            if fits and (is_mask or arranged.shape[-3:] == self.sizes("CHW")):
                return arranged.expand(self.sizes(order))
        raise ValueError(
            f"{name} has shape {given}, and the k-space {self.shape}, which is read as "
            f"--axes {self.axes}"
        )


def _readings(axes: str, count: int) -> Iterator[str]:
    """What ``count`` axes may be, with the last of ``axes`` first. One is a row of lines."""
    image = "".join(axis for axis in axes if axis in "HW")
    if count < 2:
        yield image[2 - count :]
    for chosen in itertools.combinations(axes[::-1], count):
        if set(image) <= set(chosen):
            yield "".join(chosen[::-1])


def _arranged(values: Tensor, axes: str, order: str) -> Tensor:
    """``values``, whose axes are ``axes``, in ``order``. A missing axis gets a size of 1."""
    axes += "".join(axis for axis in order if axis not in axes)
    values = values.reshape(*values.shape, *[1] * (len(axes) - values.ndim))
    return values.permute([axes.index(axis) for axis in order])
