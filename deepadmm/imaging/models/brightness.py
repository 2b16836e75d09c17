"""Telling a ``Context`` how bright the image is, which the sizes of its codes do not show."""

from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.dictionaries.filters.wide import circular_pad
from deepadmm.layers.learned_update import hint_channels
from deepadmm.network import ADMMNet


class BrightnessHint(nn.Module):
    """A convolution, which starts at zero, from an image (batch, 1, H, W) to a Context's maps.

    The image has an RMS near 1. One feature is about its logarithm, and the other says what is
    black: a scan's background, where any detail is an artefact.
    """

    def __init__(self, width: int, stride: tuple[int, ...], like: Tensor) -> None:
        super().__init__()
        self.stride = stride
        self.weight = nn.Parameter(like.new_zeros(width, 2, *(step + 2 for step in stride)))

    def forward(self, image: Tensor) -> Tensor:
        features = torch.cat([(10 * image).asinh() / 2 - 1, (4 * image).tanh()], 1)
        wrapped = circular_pad(features, [(1, 1)] * 2)
        return F.conv2d(wrapped, self.weight, stride=self.stride)


def hints_for(network: ADMMNet) -> nn.ModuleList:
    """One for each iteration after the first, or none if there are no maps to carry them."""
    channels = hint_channels(network.last_stage)
    if not channels:
        return nn.ModuleList()
    layer = cast(ConvDictionary, network.dictionaries[0])
    arguments = channels, layer.stride, layer.atoms()
    return nn.ModuleList(BrightnessHint(*arguments) for _ in range(network.iterations - 1))
