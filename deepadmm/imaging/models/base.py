"""Image models: a convolutional network on the detail of (batch, channels, H, W) in [0, 1].

Each takes away the local mean, pads by reflection, runs its network and crops. ``pad=False``
leaves the wrap-around in, which training on crops can afford.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging.padding import reflect
from deepadmm.layers.z_update import penalty_of
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.network.tying import HoldsStages
from deepadmm.utils.checks import floating_tensor, readable_now

_MARGIN, _MOST_COLOURS = 16, 4
USUAL_LEVEL, _LEAST_LEVEL = 0.1, 1e-6


class ImageModel(HoldsStages):
    """What the image models share. A one-channel network takes other images a channel at a time."""

    def __init__(self, network: ADMMNet) -> None:
        super().__init__()
        layers = [d for d in network.dictionaries if isinstance(d, ConvDictionary)]
        if len(layers) != len(network.dictionaries) or len(layers[0].kernel_size) != 2:
            raise ValueError("network must have only 2-D convolutional dictionaries")
        self.network, self.channels = network, layers[0].channels
        self._multiple = math.prod(math.lcm(*layer.stride) for layer in layers)

    def config(self) -> dict[str, Any]:
        return {"network": self.network}

    def _checked(self, images: Tensor) -> Tensor:
        if not isinstance(images, Tensor) or images.ndim != 4 or not images.is_floating_point():
            found = f"{images.dtype} {tuple(images.shape)}" if hasattr(images, "shape") else images
            raise ValueError(
                f"images must be a floating tensor (batch, channels, H, W) in [0, 1], got {found}"
            )
        if images.shape[1] > max(_MOST_COLOURS, self.channels) and images.shape[3] in (1, 3, 4):
            raise ValueError(
                f"images must be (batch, channels, H, W), and {tuple(images.shape)} has its "
                "channels last: pass images.movedim(-1, 1)"
            )
        if self.channels not in (1, images.shape[1]):
            raise ValueError(f"images must have {self.channels} channels, got {images.shape[1]}")
        return images.to(self.network.dictionaries[0].atoms().dtype)

    def _padded(self, planes: Tensor, pad: bool) -> Tensor:
        padded = reflect(planes, _MARGIN * pad, self._multiple)
        return padded.reshape(-1, self.channels, *padded.shape[2:])

    def _cropped(self, planes: Tensor, like: Tensor, pad: bool) -> Tensor:
        start, (height, width) = _MARGIN * pad, like.shape[2:]
        return planes[..., start : start + height, start : start + width].reshape(like.shape)


class LevelledModel(ImageModel):
    """One network for every strength of degradation.

    Dividing the image by a level is the same as multiplying every threshold by it. The level
    follows the strength by a power law whose exponent is learned with the thresholds.
    """

    def __init__(self, network: ADMMNet) -> None:
        super().__init__(network)
        one = network.dictionaries[0].atoms().new_ones(())
        self.exponent = nn.Parameter(one, requires_grad="threshold" in network.learn)

    def _level(self, strength: Tensor) -> Tensor:
        return USUAL_LEVEL * (strength.clamp_min(_LEAST_LEVEL) / USUAL_LEVEL) ** self.exponent


def network_of(model: nn.Module) -> ADMMNet:
    """The network of an image model or a classifier, or a network itself."""
    network = model.network if isinstance(model, (ImageModel, Classifier)) else model
    if not isinstance(network, ADMMNet):
        raise ValueError(f"a {type(model).__name__} is not an ADMM network")
    return network


def has_context(network: ADMMNet) -> bool:
    return any(penalty_of(update).state_channels for update in network.last_stage.z_updates)


def checked_sigma(sigma: float | Tensor, images: Tensor) -> Tensor:
    if not isinstance(sigma, (Tensor, int, float)) and np.ndim(sigma):
        sigma = floating_tensor("sigma", sigma)
    if not isinstance(sigma, Tensor):
        if not 0 <= sigma < math.inf:
            raise ValueError(f"sigma must be zero or positive, got {sigma}")
        if sigma >= 2 and readable_now(images) and sigma > images.max():
            raise ValueError(f"sigma is in the images' units: for [0, 1], pass {sigma:g} / 255")
        return images.new_full((1, 1, 1, 1), sigma)
    along_another_axis = sigma.ndim == images.ndim and sigma.shape[0] != sigma.numel()
    if (sigma.numel() != images.shape[0] and sigma.numel() != 1) or along_another_axis:
        raise ValueError(f"sigma must be a number or one for each image, got {tuple(sigma.shape)}")
    if readable_now(sigma) and not ((sigma >= 0) & sigma.isfinite()).all():
        raise ValueError("sigma must be finite, and zero or positive")
    if sigma.is_cpu and not (images.is_cpu or sigma.ndim or sigma.requires_grad):
        return images.new_ones(1, 1, 1, 1) * sigma.to(images.dtype)  # an upload would wait
    return sigma.to(images).reshape(-1, 1, 1, 1)
