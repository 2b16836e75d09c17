"""Cutting a signal, and the input that is paired with it, at the same place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deepadmm.data.sources.base import Batch


@dataclass(frozen=True)
class Alignment:
    """How the input of a pair lines up with its target. Sizes are those of the last axes.

    Attributes:
        scale: The target has this many entries for each of the input's, along each axis.
        trim: The input is this much shorter along each axis, as after a valid convolution.
        can_flip: Whether a flipped or rotated pair still fits the same measurement.
    """

    scale: int = 1
    trim: tuple[int, ...] = ()
    can_flip: bool = False

    def input_size(self, size: Sequence[int]) -> tuple[int, ...]:
        trims = (*[0] * len(size), *self.trim)[-len(size) :]
        return tuple((n - trim) // self.scale for n, trim in zip(size, trims, strict=True))

    def cut(self, item: Batch, size: Sequence[int], starts: Sequence[int] | None = None) -> Batch:
        """Cut an item or a batch. ``starts`` is rounded down to whole entries of the input."""
        cut, scale = dict(item), self.scale if "observed" in item else 1
        places = [int(start) // scale for start in starts or [0] * len(size)]
        for key, window, step in self._windows(item, size, scale):
            for axis, (place, length) in enumerate(zip(places, window, strict=True), -len(size)):
                cut[key] = cut[key].narrow(axis, step * place, length)
        return cut

    def random_crop(self, item: Batch, size: Sequence[int], random: np.random.Generator) -> Batch:
        scale = self.scale if "observed" in item else 1
        spare = np.subtract(item["clean"].shape[-len(size) :], size) // scale
        return self.cut(item, size, (scale * random.integers(spare + 1)).tolist())

    def tiles(self, batch: Batch, size: Sequence[int]) -> Batch:
        """Cut a batch into whole tiles that do not overlap. Other entries repeat for each tile."""
        tiled, axes = {}, len(size)
        for key, window, _ in self._windows(batch, size, 1):
            values = batch[key]
            for axis, (length, step) in enumerate(zip(window, size, strict=True), start=2):
                values = values.unfold(axis, length, step if key == "clean" else step // self.scale)
            tiled[key] = values.movedim(1, 1 + axes).flatten(0, axes)
        count = len(tiled["clean"]) // len(batch["clean"])
        others = batch.keys() - tiled.keys()
        return tiled | {key: batch[key].repeat_interleave(count, 0) for key in sorted(others)}

    def _windows(
        self, item: Batch, size: Sequence[int], scale: int
    ) -> list[tuple[str, Sequence[int], int]]:
        given = [("observed", self.input_size(size), 1)] if "observed" in item else []
        return [("clean", size, scale), *given]


def flipped(
    item: Batch, random: np.random.Generator, keys: Sequence[str] = ("clean", "observed")
) -> Batch:
    """Rotate and flip an image and its input alike. Only a square can take a quarter turn."""
    turns, is_mirrored = int(random.integers(4)), random.integers(2)
    turns -= turns % 2 if item["clean"].shape[-1] != item["clean"].shape[-2] else 0
    turned = {key: item[key].rot90(turns, (-2, -1)) for key in keys if key in item}
    return item | {key: image.flip(-1) if is_mirrored else image for key, image in turned.items()}
