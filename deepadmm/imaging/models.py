"""Image models: a convolutional network on the detail of (batch, channels, H, W) in [0, 1].

Each takes away the local mean, pads by reflection, runs its network and crops. ``pad=False``
leaves the wrap-around in, which training on crops can afford.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging.colour import from_opponent, to_opponent
from deepadmm.imaging.dequantiser import Dequantiser, Stored
from deepadmm.imaging.noise.low_level import SIGMA_FLOOR
from deepadmm.imaging.noise.spectrum import camera_sigma
from deepadmm.imaging.noise.white import estimate_sigma
from deepadmm.imaging.padding import local_mean, reflect
from deepadmm.layers.z_update import context_of
from deepadmm.measurements import Jpeg, Mask
from deepadmm.measurements.base import require_broadcast
from deepadmm.measurements.constants import matched
from deepadmm.measurements.jpeg import BLOCK
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.network.tying import HoldsStages
from deepadmm.utils.checks import floating_tensor, readable_now, require_finite

_MARGIN, _MOST_COLOURS = 16, 4
_USUAL_LEVEL, _LEAST_LEVEL = 0.1, 1e-6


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


class _LevelledModel(ImageModel):
    """One network for every strength of degradation.

    Dividing the image by a level is the same as multiplying every threshold by it. The level
    follows the strength by a power law whose exponent is learned with the thresholds.
    """

    def __init__(self, network: ADMMNet) -> None:
        super().__init__(network)
        one = network.dictionaries[0].atoms().new_ones(())
        self.exponent = nn.Parameter(one, requires_grad="threshold" in network.learn)

    def _level(self, strength: Tensor) -> Tensor:
        return _USUAL_LEVEL * (strength.clamp_min(_LEAST_LEVEL) / _USUAL_LEVEL) ** self.exponent


class Denoiser(_LevelledModel):
    """Removes white Gaussian noise.

    A one-channel network sees RGB in opponent colours, unless ``colour`` is a denoiser of three
    channels, which then serves RGB. ``encode`` always gives the codes of ``network``.
    """

    def __init__(self, network: ADMMNet, colour: "Denoiser | None" = None) -> None:
        super().__init__(network)
        if colour is not None:
            if not isinstance(colour, Denoiser) or (self.channels, colour.channels) != (1, 3):
                raise ValueError("colour must be a Denoiser of 3 channels, beside a network of 1")
            self.rgb = colour

    @property
    def colour(self) -> "Denoiser | None":
        """A pickle of the first release has no such attribute."""
        return getattr(self, "rgb", None)

    def config(self) -> dict[str, Any]:
        return super().config() | ({} if self.colour is None else {"colour": self.colour})

    def forward(
        self, images: Tensor, sigma: float | Tensor | None = None, *, pad: bool = True
    ) -> Tensor:
        """``sigma`` is a number or (batch,), in the images' units. If None, it is estimated."""
        if self.colour is not None and self._rotates(self._checked(images)):
            denoised: Tensor = self.colour(images, sigma, pad=pad)
            return denoised
        mean, level, detail, share = self._split(images, sigma)
        restored = self._cropped(self.network(self._padded(detail, pad)), mean, pad)
        planes = mean + level * (
            restored if share is None else detail + share * (restored - detail)
        )
        return from_opponent(planes) if self._rotates(planes) else planes

    def encode(self, images: Tensor, sigma: float | Tensor | None = None) -> tuple[Tensor, ...]:
        """The codes of the images' detail, in the images' units: (batch, maps, H, W) / stride.

        A one-channel network gives the maps of each channel in turn.
        """
        _, level, detail, _ = self._split(images, sigma)
        codes = self.network.encode(self._padded(detail, pad=False))
        return tuple(level * code.reshape(len(images), -1, *code.shape[2:]) for code in codes)

    def estimate(self, images: Tensor) -> Tensor:
        """The ``sigma`` (batch,) that stands in for None."""
        return estimate_sigma(images)

    def _split(
        self, images: Tensor, sigma: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The local mean, the level, the detail in its units, and the share of the change to make.

        Under fainter noise than any it has seen, a ``Context`` would err by more than the noise.
        So it runs at a least level, and its change fades with the noise's variance.
        """
        images = self._checked(images)
        if readable_now(images):
            require_finite("images", images)
        sigma = self.estimate(images) if sigma is None else sigma
        sigma, share = checked_sigma(sigma, images), None
        if has_context(self.network):
            sigma, share = (
                sigma.clamp_min(SIGMA_FLOOR),
                (sigma / SIGMA_FLOOR).clamp_max(1).square(),
            )
        level = self._level(sigma)
        planes = to_opponent(images) if self._rotates(images) else images
        mean = local_mean(planes)
        return mean, level, (planes - mean) / level, share

    def _rotates(self, images: Tensor) -> bool:
        return self.channels == 1 and images.shape[1] == 3


class CameraDenoiser(Denoiser):
    """Removes correlated noise, whose colour, grain and local strength its network reads itself.

    ``sigma`` need only be roughly right. It is that of white noise with the same energy at the
    middle frequencies of brightness. Grey images go through as RGB.
    """

    def __init__(self, network: ADMMNet) -> None:
        super().__init__(network)
        if self.channels != 3:
            raise ValueError(f"network must have 3 channels, got {self.channels}")

    def forward(
        self, images: Tensor, sigma: float | Tensor | None = None, *, pad: bool = True
    ) -> Tensor:
        denoised = super().forward(images, sigma, pad=pad)
        return denoised.mean(1, keepdim=True) if images.shape[1] == 1 else denoised

    def estimate(self, images: Tensor) -> Tensor:
        return camera_sigma(images)

    def _checked(self, images: Tensor) -> Tensor:
        is_grey = isinstance(images, Tensor) and images.ndim == 4 and images.shape[1] == 1
        return super()._checked(images.expand(-1, 3, -1, -1) if is_grey else images)


class JpegRestorer(_LevelledModel):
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
        log_level = (level / _USUAL_LEVEL).log().reshape(-1, self.channels, 1, 1)
        stored = Stored(integers, steps / 2, log_level)

        def steer(index: int, fit: Tensor) -> tuple[Tensor, None]:
            return detail + cell.adjoint(self.dequantiser(index, cell(fit - detail), stored)), None

        restored: Tensor = self.network(detail, steer=steer)
        return restored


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


def network_of(model: nn.Module) -> ADMMNet:
    """The network of an image model or a classifier, or a network itself."""
    network = model.network if isinstance(model, (ImageModel, Classifier)) else model
    if not isinstance(network, ADMMNet):
        raise ValueError(f"a {type(model).__name__} is not an ADMM network")
    return network


def has_context(network: ADMMNet) -> bool:
    return any(context_of(update) is not None for update in network.last_stage.z_updates)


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
