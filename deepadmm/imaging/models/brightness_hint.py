"""The input that tells the MRI model's ``Context`` how bright the image is."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.backends.native.brightness import brightness_hint
from deepadmm.dictionaries.filters.deep import circular_pad


class BrightnessHint(nn.Module):
    """A convolution, initially zero, that gives a ``Context`` the brightness which codes omit.

    The image (batch, 1, H, W) has an RMS near 1. The first feature is roughly its logarithm. The
    second marks what is black, which is a scan's background, where any detail is an artefact.
    """

    def __init__(self, width: int, stride: tuple[int, ...], like: Tensor) -> None:
        super().__init__()
        self.stride = stride
        self.weight = nn.Parameter(like.new_zeros(width, 2, *(step + 2 for step in stride)))

    def forward(self, image: Tensor, weight: Tensor) -> Tensor:
        return brightness_hint(self._in_pytorch, image, weight)

    def _in_pytorch(self, image: Tensor, weight: Tensor) -> Tensor:
        features = torch.cat([(10 * image).asinh() / 2 - 1, (4 * image).tanh()], 1)
        return F.conv2d(circular_pad(features, [(1, 1)] * 2), weight, stride=self.stride)
