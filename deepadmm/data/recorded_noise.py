"""The noise that is already in the data, as it is stated or estimated."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from deepadmm.data.sources.base import Batch
from deepadmm.imaging.noise.levels import estimate_sigma
from deepadmm.imaging.noise.photon import PhotonNoise, UnknownNoiseError, estimate_photon_noise
from deepadmm.utils.checks import non_negative_number, one_of, positive_number
from deepadmm.utils.tensors import per_sample

NoiseKind = Literal["gaussian", "photon"]


@dataclass(frozen=True)
class RecordedNoise:
    """What the user knows of the noise, in the data's own units. None means that it is estimated.

    Photon noise is ``value = gain · Poisson + offset + Normal(0, read_noise²)``.
    """

    kind: NoiseKind = "gaussian"
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None

    def __post_init__(self) -> None:
        one_of("data.noise", self.kind, ("gaussian", "photon"))
        for key in ("gain", "offset", "read_noise"):
            if self.kind != "photon" and getattr(self, key) is not None:
                raise ValueError(f"data.{key} describes photon noise: set data.noise to photon")
        if self.gain is not None:
            positive_number("data.gain", self.gain)
        if self.read_noise is not None:
            non_negative_number("data.read_noise", self.read_noise)
        if self.offset is not None and not math.isfinite(self.offset):
            raise ValueError(f"data.offset must be finite, got {self.offset}")

    def divided_by(self, white: float) -> "RecordedNoise":
        """Return the noise of ``value / white``."""
        stated = {key: getattr(self, key) for key in PhotonNoise._fields}
        return replace(self, **{key: v / white for key, v in stated.items() if v is not None})

    def of_images(
        self, images: Tensor, sigma: float | None, black: float = 0.0, span: float = 1.0
    ) -> Batch:
        """Return the noise that images (..., channels, H, W) share.

        They hold ``(value − black) / span``. ``sigma`` and the result are in those units too.
        """
        planes = images.reshape(-1, *images.shape[-3:])
        if self.kind == "gaussian":
            return {"sigma": torch.tensor(sigma or float(estimate_sigma(planes).mean()))}
        gain = None if self.gain is None else self.gain / span
        offset = None if self.offset is None else (self.offset - black) / span
        try:
            noise = estimate_photon_noise(images, gain, offset)
        except UnknownNoiseError:  # One nearly empty frame must not stop a run.
            return _entries(PhotonNoise(0.0, 0.0, float(estimate_sigma(planes).mean())), images)
        if self.read_noise is not None:
            # The measured variance stays as it is, so an estimated offset moves to make room.
            surplus = (self.read_noise / span) ** 2 - noise.read_noise**2
            shift = surplus / noise.gain if offset is None and noise.gain else 0.0
            noise = PhotonNoise(noise.gain, noise.offset + shift, self.read_noise / span)
        return _entries(noise, images)

    def of_signals(self, signals: Tensor) -> Batch:
        """Return the stated photon noise of signals, for which there is no estimator."""
        if self.gain is None:
            raise ValueError("photon noise is estimated only for images: give data.gain")
        return _entries(PhotonNoise(self.gain, self.offset or 0.0, self.read_noise or 0.0), signals)


def noise_variance(batch: Batch) -> Tensor:
    """Return an unbiased estimate of each entry's variance. For photon noise it can be negative."""
    observed = batch["observed"]
    if "gain" not in batch:
        return per_sample(batch["sigma"], observed).square()
    gain, offset, read_noise = (per_sample(batch[key], observed) for key in PhotonNoise._fields)
    return gain * (observed - offset) + read_noise.square()


def photon_level(batch: Batch) -> Tensor:
    """Return the RMS of each sample's photon noise, (batch,), estimated from ``observed``."""
    return noise_variance(batch).flatten(1).mean(1).relu().sqrt()


def _entries(noise: PhotonNoise, values: Tensor) -> Batch:
    if values.is_complex():
        raise ValueError("photon noise needs real counts, and the data is complex")
    entries = noise._asdict() | {"sigma": noise.rms(values)}
    return {key: torch.tensor(float(value)) for key, value in entries.items()}
