"""The keys of ``data.degradation``, and which of them go together."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from deepadmm.utils.checks import positive_integer

# A number, or a range to draw one from for each sample.
Level = float | tuple[float, float]
Kind = Literal[
    "identity",
    "mask",
    "matrix",
    "blur",
    "downsample",
    "fourier",
    "physics",
    "jpeg",
    "assorted",
    "mri",
]

_LINEAR = ("identity", "mask", "matrix", "blur", "downsample", "fourier", "physics")
# The measurements that a key applies to. The first release's keys are ignored under the others.
_APPLIES_TO = {
    "border": ("blur",),
    "scale": ("downsample",),
    "coils": ("fourier",),
    "centred": ("fourier",),
    "physics": ("physics",),
    "camera": (None,),
    **dict.fromkeys(("loss", "radius", "relative"), _LINEAR),
    **dict.fromkeys(("impulse", "photons"), (None, *_LINEAR)),
}


@dataclass
class DegradationConfig:
    """How signals are measured, how much noise is then added, and the data term.

    Args:
        measurement: The measurement, or null for none. "assorted" draws blurs, masks and
            reductions of every sort, and "mri" draws k-space masks and phases.
        sigma: Gaussian noise, or a range to draw it from. For images it is in 255ths.
        snr: Gaussian noise at this ratio to each sample, in dB, in place of sigma.
        keep: The fraction that a random mask, Fourier sampling or matrix keeps.
        blur_width: The standard deviation of a Gaussian blur, in samples, or a range of them.
        file: An array with your own matrix, kernel or mask, in place of a random or Gaussian one.
            Kernels or masks with as many axes as a batch are a stock, which each sample draws from.
        quality: JPEG quality, or a range to draw it from.
        weight: The data term's weight; with no radius either, null makes it a constraint.
        border: Whether a blur is "circular", or keeps only its "valid" part.
        scale: The factor of a downsampling, which takes block means unless file holds a kernel.
        coils: An array with Fourier's coil sensitivities: (coils, *size), or a stock of them.
        centred: Whether Fourier's frequency zero is in the middle.
        physics: The class_path and init_args of a DeepInverse physics. An argument that names an
            .npy file becomes its tensor.
        loss: The data term that goes with weight.
        radius: A bound on the norm of the data's error, in place of weight.
        relative: Whether weight or radius is in units of each sample's own noise.
        impulse: The share of entries that become salt or pepper, or a range of shares.
        photons: Poisson noise: the mean count where the signal is 1, or a range of them.
        camera: Whether RGB images get a camera's correlated noise at about sigma, not white noise.
    """

    measurement: Kind | None = None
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
        """Whether there is any that is not Gaussian."""
        return bool(np.max(self.impulse)) or self.photons is not None

    def check(self) -> None:
        """Raise for a value or a combination that has no meaning."""
        self._check_values()
        kind = self.measurement
        for key, kinds in _APPLIES_TO.items():
            if kind not in kinds and getattr(self, key) != getattr(DegradationConfig, key):
                raise ValueError(
                    f"degradation.{key} does not go with measurement {kind or 'null'}: "
                    f"it needs {' or '.join(filter(None, kinds)) or 'null'}"
                )
        if kind in ("assorted", "mri"):
            for key in ("snr", "keep", "blur_width"):
                if getattr(self, key) != getattr(DegradationConfig, key):
                    raise ValueError(f"degradation.{key} does not go with measurement {kind}")
        if kind in ("identity", "physics", "assorted", "mri") and self.file is not None:
            raise ValueError(f"degradation.file does not go with measurement {kind}")
        if kind == "downsample" and self.blur_width != DegradationConfig.blur_width:
            raise ValueError("degradation.blur_width does not go with downsample: give a file")
        if kind == "physics" and self.physics is None:
            raise ValueError("measurement physics needs degradation.physics, with its class_path")
        if kind not in _LINEAR and self.weight is not None:  # the first release took this
            warnings.warn(
                f"degradation.weight does nothing with measurement {kind or 'null'}. "
                "For a data term on the signal itself, use identity.",
                stacklevel=1,
            )
        self._check_term()

    def _check_values(self) -> None:
        if not 0 < self.keep <= 1:
            raise ValueError(f"degradation.keep must be in (0, 1], got {self.keep}")
        if np.min(self.sigma) < 0:
            raise ValueError(f"degradation.sigma must be zero or positive, got {self.sigma}")
        if not 0 <= np.min(self.impulse) <= np.max(self.impulse) < 1:
            raise ValueError(f"degradation.impulse is a share, in [0, 1); got {self.impulse}")
        if self.photons is not None and not 0 < np.min(self.photons) <= np.max(self.photons) < 1e12:
            raise ValueError(f"degradation.photons must be in (0, 1e12), got {self.photons}")
        if self.measurement == "blur" and self.file is None and np.min(self.blur_width) <= 0:
            raise ValueError(f"degradation.blur_width must be positive: {self.blur_width}")
        if self.camera and (self.has_other_noise or self.snr is not None or not np.min(self.sigma)):
            raise ValueError("degradation.camera needs a positive sigma, and no other noise")
        positive_integer("degradation.scale", self.scale)

    def _check_term(self) -> None:
        is_gaussian = self.snr is not None or bool(np.max(self.sigma))
        if self.loss == "poisson" and is_gaussian:
            raise ValueError(
                "degradation.loss poisson does not go with sigma or snr, whose noise would make "
                "counts negative: give photons instead"
            )
        if not self.relative:
            return
        if self.weight is None and self.radius is None:
            raise ValueError("degradation.relative needs a weight or a radius")
        if self.loss == "poisson" and self.photons is None:
            raise ValueError("degradation.relative needs photons, under the loss poisson")
        if not (is_gaussian or self.has_other_noise):
            raise ValueError("degradation.relative needs noise: sigma, snr, impulse or photons")
