"""A model that fills in missing pixels."""

import torch
from torch import Tensor

from deepadmm.imaging.models.base import (
    ImageModel,
)
from deepadmm.imaging.padding import local_mean
from deepadmm.measurements import Mask


class Inpainter(ImageModel):
    """Fills in missing pixels."""

    def forward(self, images: Tensor, mask: Tensor, *, pad: bool = True) -> Tensor:
        """``mask`` broadcasts to the images, and is true at the known pixels, which are kept."""
        images = self._checked(images)
        seen = Mask(mask).placed_like(images)
        images, known = seen(images), seen(torch.ones_like(images))
        overall = images.sum((2, 3), keepdim=True) / known.sum((2, 3), keepdim=True).clamp_min(1)
        # The overall mean takes over inside a hole that is wider than the window.
        mean = (local_mean(images) + 1e-3 * overall) / (local_mean(known) + 1e-3)
        detail = self.network(self._padded(images - mean, pad), Mask(self._padded(known, pad) > 0))
        return torch.where(known > 0, images, mean + self._cropped(detail, images, pad))
