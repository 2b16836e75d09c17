"""The interface of a degradation, and the config keys that the built-in ones read."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.sources.base import Batch
from deepadmm.measurements import Measurement
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.checks import positive_integer

# A number, or a range from which each sample draws its own value.
Level = float | tuple[float, float]


@dataclass
class DegradationConfig:
    """The measurement, the noise that is added after it, and the data term.

    Args:
        measurement: One of identity, mask, matrix, blur, downsample, fourier, physics, jpeg,
            assorted (random blurs, masks and downsamplings) and mri (random k-space masks and
            phases), or null for no measurement.
        sigma: The standard deviation of Gaussian noise, or a range. For images it is in 255ths.
        snr: Each sample's signal-to-noise ratio in dB, in place of sigma.
        keep: The fraction that a random mask, Fourier sampling or matrix keeps.
        blur_width: The standard deviation of a Gaussian blur, in samples, or a range.
        file: An array file with your own matrix, kernel or mask. If kernels or masks have as many
            axes as a batch, each sample draws one of them.
        quality: The JPEG quality, or a range.
        weight: The data term's weight. With no weight and no radius, the data is a constraint.
        border: Whether a blur is "circular", or keeps only its "valid" part.
        scale: The downsampling factor. It takes block means, unless file holds a kernel.
        coils: An array file of coil sensitivities for fourier: (coils, *size), or several sets.
        centred: Whether frequency zero is in the middle, for fourier.
        physics: The class_path and init_args of a DeepInverse physics. An argument that names an
            .npy file is replaced by its tensor.
        loss: The data term that weight multiplies.
        radius: A bound on the norm of the data's error, in place of weight.
        relative: Whether weight or radius is in units of each sample's own noise level.
        impulse: The fraction of entries that become salt-and-pepper noise, or a range.
        photons: The mean count of Poisson noise where the signal is 1, or a range.
        camera: Whether RGB images get a camera's correlated noise at about sigma, not white noise.
        lines: The kind of fastMRI mask with which mri undersamples fully sampled scans.
        acceleration: That mask's acceleration, or a list from which each sample draws one.
        centre_fraction: The fraction of the lines that it keeps at the centre, or one for each
            acceleration. Null is 0.32 / acceleration, as in fastMRI.
    """

    measurement: str | None = None
    sigma: Level = 0.0
    snr: float | None = None
    keep: float = 0.5
    blur_width: Level = 1.0
    file: str | None = None
    quality: int | tuple[int, int] = 10
    weight: float | None = None
    border: Literal["circular", "valid"] = "circular"
    scale: int = 2
    coils: str | None = None
    centred: bool = False
    physics: dict[str, Any] | None = None
    loss: Literal["l2", "l1", "poisson"] = "l2"
    radius: float | None = None
    relative: bool = False
    impulse: Level = 0.0
    photons: Level | None = None
    camera: bool = False
    lines: Literal["random", "equispaced", "equispaced_fraction"] = "random"
    acceleration: float | list[float] = 4
    centre_fraction: float | list[float] | None = None

    @property
    def has_other_noise(self) -> bool:
        """True if there is impulse or Poisson noise."""
        return bool(np.max(self.impulse)) or self.photons is not None

    def check(self) -> None:
        """Refuse a value that is out of range, or a data term that does not suit the noise."""
        if not 0 < self.keep <= 1:
            raise ValueError(f"degradation.keep must be in (0, 1], got {self.keep}")
        if np.min(self.sigma) < 0:
            raise ValueError(f"degradation.sigma must be zero or positive, got {self.sigma}")
        if not 0 <= np.min(self.impulse) <= np.max(self.impulse) < 1:
            raise ValueError(f"degradation.impulse must be in [0, 1), got {self.impulse}")
        if self.photons is not None and not 0 < np.min(self.photons) <= np.max(self.photons) < 1e12:
            raise ValueError(f"degradation.photons must be in (0, 1e12), got {self.photons}")
        positive_integer("degradation.scale", self.scale)
        is_gaussian = self.snr is not None or bool(np.max(self.sigma))
        if self.loss == "poisson" and is_gaussian:
            raise ValueError(
                "degradation.loss poisson does not go with sigma or snr, because Gaussian noise "
                "would make counts negative. Give photons instead."
            )
        if not self.relative:
            return
        if self.weight is None and self.radius is None:
            raise ValueError("degradation.relative needs a weight or a radius")
        if self.loss == "poisson" and self.photons is None:
            raise ValueError("degradation.relative needs photons when the loss is poisson")
        if not (is_gaussian or self.has_other_noise):
            raise ValueError("degradation.relative needs noise: sigma, snr, impulse or photons")


class Degradation(ABC):
    """A random map from clean signals to the data that the model observes.

    Only ``degrade`` is required. Take every random number from ``random``, so that a run can
    resume exactly.

    Attributes:
        provides: It holds "sigma" if ``degrade`` returns a noise level.
        takes_any_size: Whether images of any size work. If not, scoring uses training's crop size.
        size_multiple: The number that must then divide the height and the width.
        varies_in_shape: Whether the keys or the shapes differ from one training batch to the next.
        needs_image_model: Whether a bare network cannot be trained in place of ``image_model``.
        network_channels: The channels that this model gives its network, if not the source's.
        shared_array: A matrix, kernel or mask that a run saves as ``measurement.npy``.
    """

    provides: Collection[str] = ()
    takes_any_size = False
    size_multiple = 1
    varies_in_shape = False
    needs_image_model = False
    network_channels: int | None = None
    shared_array: Tensor | None = None

    def setup(self, signal_shape: tuple[int, ...], images: bool) -> None:
        """Prepare for signals of this shape, or raise a ``ValueError`` if they are unsuitable."""
        self.signal_shape, self.images = signal_shape, images

    @abstractmethod
    def degrade(self, clean: Tensor, random: np.random.Generator) -> Batch:
        """Return ``observed``, and any tensors for each sample that ``measurement`` will need.

        The result may hold the noise level ``sigma`` (count,), and a new target as ``clean``.
        """

    def measurement(self, batch: Batch) -> Measurement | None:
        """Return the operator that produced ``batch``. The batch may be on any device."""
        return None

    def shared_measurement(self) -> Measurement | None:
        """Return the measurement that all samples share, if there is one. A run saves it."""
        return None

    def image_model(self, network: UnrolledNetwork) -> nn.Module | None:
        """Return the image model to train around ``network``, or None to train it bare."""
        return None

    def __call__(self, clean: Tensor, random: np.random.Generator) -> Batch:
        """Return a whole batch, which always holds ``clean``, ``observed`` and ``sigma``."""
        return {"clean": clean, "sigma": torch.zeros(len(clean))} | self.degrade(clean, random)

    def batch_from(self, samples: Batch, random: np.random.Generator) -> Batch:
        """Return a whole batch for a source's ``samples``. By default, only ``clean`` is read."""
        return self(samples["clean"], random)


class BuiltIn(Degradation):
    """A degradation that takes its settings from the shorthand keys of ``data.degradation``."""

    provides = ("sigma",)
    takes_any_size = True
    # A key in neither set must keep its default. The ignored keys were accepted by version 0.1.
    keys = frozenset({"sigma", "snr"})
    ignored_keys = frozenset({"keep", "blur_width", "file", "quality", "weight"})

    def __init__(self, config: DegradationConfig) -> None:
        self.config = config
