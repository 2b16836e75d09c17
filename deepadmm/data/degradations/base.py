"""The interface of a degradation."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.degradations.config import DegradationConfig
from deepadmm.data.sources.base import Batch
from deepadmm.measurements import Measurement
from deepadmm.network import ADMMNet


class Degradation(ABC):
    """A random map from clean signals to the data that the model observes.

    Only ``degrade`` is required. Take every random number from ``random``, so that a run can
    resume exactly.

    Attributes:
        provides: "sigma" if ``degrade`` returns a noise level, and "measurement" if the method
            ``measurement`` returns one.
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

    def image_model(self, network: ADMMNet) -> nn.Module | None:
        """Return the image model to train around ``network``, or None to train it bare."""
        return None

    def __call__(self, clean: Tensor, random: np.random.Generator) -> Batch:
        """Return a whole batch, which always holds ``clean``, ``observed`` and ``sigma``."""
        return {"clean": clean, "sigma": torch.zeros(len(clean))} | self.degrade(clean, random)


class BuiltIn(Degradation):
    """A degradation that takes its settings from the shorthand keys of ``data.degradation``."""

    provides: Collection[str] = "sigma", "measurement"
    takes_any_size = True
    # A key in neither set must keep its default. The ignored keys were accepted by version 0.1.
    keys = frozenset({"sigma", "snr"})
    ignored_keys = frozenset({"keep", "blur_width", "file", "quality", "weight"})

    def __init__(self, config: DegradationConfig) -> None:
        self.config = config
