"""A model that removes JPEG artefacts."""

import math
from typing import Any

from torch import Tensor

from deepadmm.imaging.models.base import (
    USUAL_LEVEL,
    LevelledModel,
)
from deepadmm.imaging.models.dequantiser import Dequantiser, Stored
from deepadmm.imaging.padding import local_mean
from deepadmm.measurements import Jpeg
from deepadmm.measurements.base import require_broadcast
from deepadmm.measurements.constants import matched
from deepadmm.measurements.jpeg import BLOCK
from deepadmm.network import ADMMNet


class JpegRestorer(LevelledModel):
    """Removes JPEG artefacts, and stays within the quantisation cell of its input.

    The update of z₀ is the projection onto that cell or, with ``learned_update``, a move that is
    learned for each iteration, frequency and stored value.
    """

    def __init__(self, network: ADMMNet, learned_update: bool = False) -> None:
        super().__init__(network)
        self._multiple = math.lcm(self._multiple, BLOCK)
        if learned_update:
            self.dequantiser = Dequantiser(network.iterations, self.exponent)

    @property
    def learned_update(self) -> bool:
        return hasattr(self, "dequantiser")

    def config(self) -> dict[str, Any]:
        return super().config() | ({"learned_update": True} if self.learned_update else {})

    def forward(self, images: Tensor, table: Tensor, *, pad: bool = True) -> Tensor:
        """``images`` are decoded components (grey, or Y, Cb or Cr), with their blocks on the grid.

        ``table`` holds the steps as the file does, in 255ths: (8, 8) or (batch, channels, 8, 8).
        """
        images = self._checked(images)
        steps = matched(Jpeg(table).table, images) / 255
        require_broadcast("table", steps, images, own_axes=2)
        steps = steps.expand(*images.shape[:2], BLOCK, BLOCK)
        # The low frequencies hold nearly all of an image, so their steps set the size of the error.
        level = self._level(steps[..., :4, :4].log().mean((2, 3), keepdim=True).exp() / 3)
        mean = local_mean(images)
        cell = Jpeg((steps / level).reshape(-1, self.channels, BLOCK, BLOCK))
        detail = self._padded((images - mean) / level, pad)
        if self.learned_update:
            whole = self._padded(images / level, pad)
            detail = self._dequantised(detail, whole, cell, level)
        else:
            detail = self.network(cell(detail), cell)
        return mean + level * self._cropped(detail, images, pad)

    def _dequantised(self, detail: Tensor, whole: Tensor, cell: Jpeg, level: Tensor) -> Tensor:
        if (learned := len(self.dequantiser.weights)) != self.network.iterations:
            raise ValueError(
                f"this model has learned {learned} iterations, and its network runs "
                f"{self.network.iterations}"
            )
        steps = cell.steps_like(detail)
        integers = (cell(whole) / steps).detach().round()
        integers[..., ::BLOCK, ::BLOCK] = 0  # a block's mean is no likelier to be near zero
        log_level = (level / USUAL_LEVEL).log().reshape(-1, self.channels, 1, 1)
        stored = Stored(integers, steps / 2, log_level)

        def steer(index: int, fit: Tensor) -> tuple[Tensor, None]:
            return detail + cell.adjoint(self.dequantiser(index, cell(fit - detail), stored)), None

        restored: Tensor = self.network(detail, steer=steer)
        return restored
