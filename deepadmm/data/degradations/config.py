"""The shorthand keys of ``data.degradation``."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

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
