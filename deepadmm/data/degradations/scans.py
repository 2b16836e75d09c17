"""Undersampling measured scans with fastMRI's masks. ``sources/scans.py`` describes the batches."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.degradations.base import BuiltIn, DegradationConfig
from deepadmm.data.sources.base import Batch
from deepadmm.imaging import MriReconstructor
from deepadmm.imaging.kspace import CalibrationError, estimate_coils, residual_rms, to_kspace
from deepadmm.measurements import Fourier
from deepadmm.network import UnrolledNetwork

# fastMRI keeps 8% of the lines at the centre at an acceleration of 4, and 4% at 8.
_CENTRAL_SHARE = 0.32


@dataclass(frozen=True)
class LineMask:
    """A mask of whole phase-encode lines, as the fastMRI benchmark defines it.

    ``centre_fraction`` of the lines are kept at the centre. "equispaced" adds every
    ``acceleration``-th line. "random" and "equispaced_fraction" add just enough lines, at random or
    evenly, to keep 1 / ``acceleration`` of all lines on average.
    """

    kind: str
    acceleration: float
    centre_fraction: float

    @classmethod
    def choices(cls, config: DegradationConfig) -> list["LineMask"]:
        """Return a mask for each acceleration of the config."""
        accelerations = np.atleast_1d(config.acceleration)
        if not (len(accelerations) and np.all((accelerations >= 1) & (accelerations < np.inf))):
            raise ValueError(f"the acceleration must be 1 or more, got {config.acceleration}")
        given = config.centre_fraction
        fractions = _CENTRAL_SHARE / accelerations if given is None else np.atleast_1d(given)
        if len(fractions) not in (1, len(accelerations)):
            raise ValueError("give one centre fraction, or one for each acceleration")
        pairs = np.broadcast(accelerations, fractions)
        return [cls(config.lines, float(each), float(fraction)) for each, fraction in pairs]

    def __post_init__(self) -> None:
        if self.kind == "equispaced" and self.acceleration % 1:
            raise ValueError(
                f"equispaced lines need a whole acceleration, got {self.acceleration:g}. "
                "equispaced_fraction takes any"
            )
        most = 1 if self.kind == "equispaced" else 1 / self.acceleration
        if not 0 <= self.centre_fraction <= most:
            raise ValueError(
                f"the centre fraction must be from 0 to {most:.3g} at an acceleration of "
                f"{self.acceleration:g}, got {self.centre_fraction:g}"
            )

    def draw(self, width: int, random: np.random.Generator) -> Tensor:
        """Return (width,), with frequency zero in the middle."""
        central, lines = round(width * self.centre_fraction), np.zeros(width, bool)
        density = (width / self.acceleration - central) / max(width - central, 1)
        if self.kind == "random":
            lines = random.random(width) < density
        elif self.kind == "equispaced":
            step = int(self.acceleration)
            lines[random.integers(step) :: step] = True
        elif density > 0:
            places = np.arange(random.integers(round(1 / density)), width - 1, 1 / density)
            lines[places.round().astype(int)] = True
        first = (width - central + 1) // 2
        lines[first : first + central] = True
        return torch.from_numpy(lines)


class ScanSampling(BuiltIn):
    """Undersamples the fully sampled slices, and estimates what ``restore`` would estimate."""

    keys = frozenset({"sigma", "lines", "acceleration", "centre_fraction"})
    ignored_keys = frozenset({"quality", "weight"})
    needs_image_model, network_channels, varies_in_shape = True, 2, True

    def __init__(self, config: DegradationConfig) -> None:
        super().__init__(config)
        self.masks = LineMask.choices(config)
        if np.max(config.sigma):
            warnings.warn(
                "data.degradation.sigma is ignored, because k-space files have their own noise. "
                "The config fastmri is made for such files.",
                stacklevel=1,
            )

    def degrade(self, clean: Tensor, random: np.random.Generator) -> Batch:
        """Undersample the complete images of the coils, (count, coils, H, W)."""
        count, _, height, width = clean.shape
        whole = {
            "clean": clean,
            "mask": torch.ones(count, 1, height, width, dtype=torch.bool),
            "is_full": torch.ones(count, dtype=torch.bool),
            "strip": torch.arange(height).expand(count, -1),
        }
        return self.batch_from(whole, random)

    def batch_from(self, samples: Batch, random: np.random.Generator) -> Batch:
        images, mask = samples["clean"], samples["mask"].clone()
        for own, is_full in zip(mask, samples["is_full"], strict=True):
            if is_full:
                own &= self.masks[random.integers(len(self.masks))].draw(own.shape[-1], random)
        observed, coils = to_kspace(images) * mask, None
        if images.shape[1] > 1:
            pairs = zip(observed.split(1), mask.split(1), strict=True)
            with needing_centre("data.degradation.centre_fraction"):
                coils = torch.cat([estimate_coils(*pair, centred=True) for pair in pairs])
        if (mask == mask[:, :, :1]).all():  # the rows of the image are then independent
            rows = samples["strip"][:, None, :, None]
            images, mask = (each.take_along_dim(rows, 2) for each in (images, mask))
            coils = None if coils is None else coils.take_along_dim(rows, 2)
            observed = to_kspace(images) * mask
        batch = {"observed": observed, "mask": mask}
        if coils is None:
            return batch | {"clean": images, "sigma": torch.zeros(len(images))}
        sigma = list(map(_noise_level, observed.split(1), mask.split(1), coils.split(1)))
        clean = (coils.conj() * images).sum(1, keepdim=True)
        return batch | {"coils": coils, "clean": clean, "sigma": torch.tensor(sigma)}

    def measurement(self, batch: Batch) -> Fourier:
        return Fourier(batch["mask"], batch.get("coils"), centred=True)

    def image_model(self, network: UnrolledNetwork) -> nn.Module:
        return MriReconstructor(network)


@contextmanager
def needing_centre(setting: str) -> Iterator[None]:
    """If sensitivities cannot be estimated in this block, name the ``setting`` that helps."""
    try:
        yield
    except CalibrationError:
        raise ValueError(
            "the coils' sensitivities are estimated from the fully sampled centre of k-space, and "
            f"fewer than 5 lines are measured there. For fully sampled files, raise {setting}"
        ) from None


def _noise_level(kspace: Tensor, mask: Tensor, coils: Tensor) -> float:
    return residual_rms(kspace, mask, coils, centred=True) if kspace.any() else 0.0
