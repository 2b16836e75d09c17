"""The interface of an image model, and what the built-in models share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, cast

import numpy as np
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging.frozen import FrozenImageModel
from deepadmm.imaging.noise.levels import estimate_sigma
from deepadmm.imaging.padding import reflect
from deepadmm.layers.z_update import penalty_of
from deepadmm.measurements import Fourier, Identity, Jpeg, Mask, Measurement
from deepadmm.network import UnrolledNetwork
from deepadmm.network.added_methods import HasAddedMethods, gives_way
from deepadmm.network.classifier import Classifier
from deepadmm.network.tying import HoldsStages
from deepadmm.utils.checks import floating_tensor, readable_now

_MARGIN, _MAX_COLOURS = 16, 4
REFERENCE_LEVEL, _MIN_LEVEL = 0.1, 1e-6
Sigma = float | Tensor | None


class ImageModel(HoldsStages, HasAddedMethods):
    """A convolutional ``ADMMNet`` that restores images of shape (batch, channels, H, W) in [0, 1].

    A subclass sets the class attributes below and defines ``forward(data, measurement, sigma)``.
    It leaves out ``measurement`` if it only denoises, and ``sigma`` if it takes no noise level.
    """

    #: The kinds of measurement that the model can invert. ``Identity`` stands for noise alone.
    measurements: ClassVar[tuple[type[Measurement], ...]] = (Identity,)
    #: Whether the model takes a noise level.
    takes_sigma: ClassVar[bool] = True
    #: The pixels of context that a tile needs on each side. It must be a multiple of 8.
    overlap: ClassVar[int] = 32
    #: Whether the model reads the noise from the image, so that ``sigma`` has little effect.
    is_blind: ClassVar[bool] = False
    #: Whether ``torch.export`` can trace the model.
    is_exportable: ClassVar[bool] = True

    def __init__(self, network: UnrolledNetwork) -> None:
        super().__init__()
        layers = [d for d in network.dictionaries if isinstance(d, ConvDictionary)]
        if len(layers) != len(network.dictionaries) or len(layers[0].kernel_size) != 2:
            raise ValueError("network must have only 2-D convolutional dictionaries")
        self.network, self.channels = network, layers[0].channels
        self._multiple = math.prod(math.lcm(*layer.stride) for layer in layers)

    @property
    def prefers_grey(self) -> bool:
        """True if a grey image that is stored as RGB should be denoised as one channel."""
        return False

    @property
    def sigma_floor(self) -> float:
        """The lowest noise level that the model has learned. Fainter noise is amplified first."""
        return 0.0

    def config(self) -> dict[str, Any]:
        return {"network": self.network}

    def restore(
        self, data: Tensor, measurement: Measurement | None = None, sigma: Sigma = None
    ) -> Tensor:
        """Return the images x for ``data = measurement(x) + noise``.

        ``sigma`` is the noise level, as a number or (batch,). If it is None, it is estimated.
        """
        measurement = Identity() if measurement is None else measurement
        require_support(self, type(measurement), sigma=sigma is not None)
        return self._call_forward(data, measurement, sigma)

    @gives_way
    def freeze(
        self, shape: Sequence[int] | None = None, measurement: Measurement | None = None
    ) -> FrozenImageModel:
        """Return an inference-only copy, with everything factorised for data (batch, *shape).

        The copy is thread-safe, and later changes to this model do not reach it. It holds the
        ``measurement``, if one is given. Without a ``shape``, it factorises at each new shape.
        """
        return FrozenImageModel(self, shape, measurement)

    def takes(self, kind: type[Measurement]) -> bool:
        """Return True if the model can invert a measurement of this class."""
        return issubclass(kind, self.measurements)

    def predict_batch(self, batch: dict[str, Tensor], measurement: Any) -> tuple[Tensor, Tensor]:
        """Return the output for a batch of a training run, and the target that it should match.

        The built-in models override this to leave out the padding of a training crop.
        """
        sigma = batch["sigma"] if self.takes_sigma else None
        return self.restore(batch["observed"], measurement, sigma), batch["clean"]

    def estimate(self, images: Tensor, measurement: Measurement | None = None) -> Tensor:
        """Return the noise level (batch,) that is used when ``sigma`` is None."""
        is_picture = not isinstance(measurement, (Mask, Jpeg, Fourier))
        return estimate_sigma(images) if is_picture else images.real.new_zeros(len(images))

    def example_inputs(self, images: Tensor) -> dict[str, Tensor] | None:
        """Return the arguments of ``forward`` for export, or None if one is a measurement."""
        sigma = {"sigma": images.new_full([len(images)], 0.05)} if self.takes_sigma else {}
        return {"images": images, **sigma} if self.measurements == (Identity,) else None

    def padded(self, images: Tensor, pad: bool = True) -> Tensor:
        """Mirror the images out to a size that the network takes.

        ``pad`` adds a margin that keeps the circular convolutions from joining opposite edges.
        For a one-channel network, each channel becomes a sample of its own.
        """
        padded = reflect(images, _MARGIN * pad, self._multiple)
        return padded.reshape(-1, self.channels, *padded.shape[2:])

    def cropped(self, planes: Tensor, like: Tensor, pad: bool = True) -> Tensor:
        """Undo ``padded``, and return a tensor with the shape of ``like``."""
        start, (height, width) = _MARGIN * pad, like.shape[2:]
        return planes[..., start : start + height, start : start + width].reshape(like.shape)

    def _call_forward(self, data: Tensor, measurement: Measurement, sigma: Sigma) -> Tensor:
        """Call the module for ``restore``. A built-in ``forward`` may have other arguments."""
        data = data if isinstance(measurement, Fourier) else self._checked(data)
        arguments: list[Any] = [] if self.measurements == (Identity,) else [measurement]
        if self.takes_sigma:
            sigma = self.estimate(data, measurement) if sigma is None else sigma
            arguments.append(checked_sigma(sigma, data.real).flatten().expand(data.shape[0]))
        return cast(Tensor, self(data, *arguments))

    def _call_encode(self, data: Tensor, measurement: Measurement, sigma: Sigma) -> Any:
        """Call a subclass's ``encode``, which has the arguments of its ``forward``."""
        require_support(self, type(measurement), sigma=sigma is not None)
        arguments = [] if self.measurements == (Identity,) else [measurement]
        return cast(Any, self).encode(data, *arguments, *([] if sigma is None else [sigma]))

    def _checked(self, images: Tensor) -> Tensor:
        if not isinstance(images, Tensor) or images.ndim != 4 or not images.is_floating_point():
            found = f"{images.dtype} {tuple(images.shape)}" if hasattr(images, "shape") else images
            raise ValueError(
                f"images must be a floating tensor (batch, channels, H, W) in [0, 1], got {found}"
            )
        if images.shape[1] > max(_MAX_COLOURS, self.channels) and images.shape[3] in (1, 3, 4):
            raise ValueError(
                f"images must be (batch, channels, H, W), but {tuple(images.shape)} has its "
                "channels last: pass images.movedim(-1, 1)"
            )
        if self.channels not in (1, images.shape[1]):
            raise ValueError(f"images must have {self.channels} channels, got {images.shape[1]}")
        return images.to(self.network.dictionaries[0].atoms().dtype)

    def _require_iterations(self, learned: int) -> None:
        if learned != self.network.iterations:
            raise ValueError(
                f"this model has learned {learned} iterations, but its network runs "
                f"{self.network.iterations}"
            )


class ScaledModel(ImageModel):
    """A model that uses one network for every strength of degradation.

    It divides the image by a level, which is the same as multiplying every threshold by it. The
    level is a power of the strength, and the exponent is learned with the thresholds.
    """

    overlap = 16  # padding mirrors 16 more pixels, and further ones have little influence

    def __init__(self, network: UnrolledNetwork) -> None:
        super().__init__(network)
        one = network.dictionaries[0].atoms().new_ones(())
        self.exponent = nn.Parameter(one, requires_grad="threshold" in network.learn)

    def _level(self, strength: Tensor) -> Tensor:
        return REFERENCE_LEVEL * (strength.clamp_min(_MIN_LEVEL) / REFERENCE_LEVEL) ** self.exponent


def require_support(
    model: ImageModel, kind: type[Measurement], *, sigma: bool = False, advice: str = ""
) -> None:
    """Raise unless the model takes this class of measurement and, if asked, a noise level."""
    name = type(model).__name__
    if not model.takes(kind):
        *taken, given = (
            "no measurement" if each is Identity else f"a {each.__name__}"
            for each in (*model.measurements, kind)
        )
        problem = f"{name} takes {alternatives(taken)}, but it was given {given}."
        raise ValueError(f"{problem} {advice}".strip())
    if sigma and not model.takes_sigma:
        raise ValueError(f"{name} takes no noise level, so leave sigma out")


def network_of(model: nn.Module) -> UnrolledNetwork:
    """Return the network inside an image model or a classifier, or the network itself."""
    network = model.network if isinstance(model, (ImageModel, Classifier)) else model
    if not isinstance(network, UnrolledNetwork):
        raise ValueError(f"a {type(model).__name__} is not an ADMM network")
    return network


def has_context(network: UnrolledNetwork) -> bool:
    return any(penalty_of(update).state_channels for update in network.last_stage.z_updates)


def checked_sigma(sigma: float | Tensor, images: Tensor) -> Tensor:
    """Check a noise level, and return it as (1 or batch, 1, 1, 1) on the images' device."""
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
        return images.new_ones(1, 1, 1, 1) * sigma.to(images.dtype)  # a copy would synchronise
    return sigma.to(images).reshape(-1, 1, 1, 1)


def alternatives(words: Iterable[str]) -> str:
    """Join words as in "a, b or c"."""
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last
