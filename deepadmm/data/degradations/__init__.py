"""From a clean batch to what the model is given."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.degradations import assorted
from deepadmm.data.degradations.camera import photographed
from deepadmm.data.degradations.config import DegradationConfig
from deepadmm.data.degradations.mri import scanned
from deepadmm.data.degradations.noise import drawn, relative_term, with_noise
from deepadmm.data.degradations.physics import build_physics
from deepadmm.data.sources import read_tensor
from deepadmm.io.arrays import read_array
from deepadmm.io.images.quantisation import standard_table
from deepadmm.measurements import (
    Blur,
    Downsample,
    Fourier,
    Identity,
    Jpeg,
    Mask,
    Matrix,
    Measurement,
    Physics,
)
from deepadmm.measurements.jpeg import LEVEL_SHIFT

__all__ = ["Batch", "Degradation", "DegradationConfig"]

Batch = dict[str, Tensor]

# The argument that a config's file is, for each measurement.
_FILE_IS = {
    "mask": "mask",
    "fourier": "mask",
    "matrix": "matrix",
    "blur": "kernel",
    "downsample": "kernel",
}


class Degradation:
    """Batches hold ``clean``, ``observed`` and its noise level ``sigma``.

    They also hold whatever part of the measurement differs by sample, under its argument's name.
    """

    def __init__(self, config: DegradationConfig, shape: tuple[int, ...], images: bool) -> None:
        config.check()
        self.config, self.shape, self.images = config, shape, images
        if config.camera and not (images and shape[:1] == (3,)):
            raise ValueError("degradation.camera needs images, with data.channels 3")
        if config.measurement == "mri" and not (images and shape[:1] == (1,)):
            raise ValueError("measurement mri needs images, with data.channels 1")
        if config.measurement == "assorted" and not (images and assorted.takes(shape[-1])):
            raise ValueError("measurement assorted needs images, and a crop of 36, 48, 60, 72...")
        self.fixed = self._fixed_tensor()
        coils = None if config.coils is None else read_tensor(config.coils)
        given = {_FILE_IS.get(str(config.measurement)): self.fixed, "coils": coils}
        self._given = {name: t for name, t in given.items() if name and t is not None}
        self._placed: dict[torch.device, dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_placed": {}}  # a loader's worker has no use for a GPU's copy

    @property
    def takes_any_size(self) -> bool:
        return self._given.keys() <= {"kernel"} and self.config.measurement != "physics"

    def __call__(self, clean: Tensor, random: np.random.Generator) -> Batch:
        if self.config.camera:
            truth, observed, sigma = photographed(clean, self.config.sigma, random)
            return {"clean": truth, "observed": observed, "sigma": sigma}
        if self.config.measurement == "assorted":
            return assorted.degraded(clean, self.config.sigma, random)
        if self.config.measurement == "mri":
            return scanned(clean, self.config.sigma, random)
        batch = {"clean": clean, **self._draws(clean, random)}
        measurement = self.measurement(batch)
        if isinstance(measurement, Jpeg):
            offset = measurement(torch.full_like(clean, LEVEL_SHIFT))
            exact = measurement.quantise(clean - LEVEL_SHIFT) + offset
        else:
            exact = clean if measurement is None else measurement(clean).detach()
        seen = torch.ones_like(exact.real)
        seen = seen if measurement is None else measurement.observed(seen)
        noisy = with_noise(exact, seen, self.config, random, images=self.images)
        batch |= {"sigma": noisy.level, "observed": noisy.data}
        return batch | relative_term(noisy, seen, self.config) if self.config.relative else batch

    def measurement(self, batch: Batch) -> Measurement | None:
        config, kind = self.config, self.config.measurement
        if kind is None:
            return None
        if kind == "assorted":
            return assorted.measurement_in(batch)
        if kind == "mri":
            return Fourier(batch["mask"])
        if kind == "jpeg":
            return Jpeg(batch["table"] / 255)
        parts: dict[str, Any] = {**self._term(), **self._on(batch["clean"].device), **batch}
        term = {name: parts[name] for name in self._term()}
        if kind == "identity":
            return Identity(**term)
        if kind == "matrix":
            return Matrix(parts["matrix"], signal_shape=self.shape, **term)
        if kind == "blur":
            return Blur(parts["kernel"], config.border, **term)
        if kind == "downsample":
            return Downsample(config.scale, parts.get("kernel"), **term)
        if kind == "fourier":
            ndim = max(len(self.shape) - 1, 1)
            return Fourier(parts["mask"], parts.get("coils"), config.centred, ndim=ndim, **term)
        if kind == "physics":
            # A copy keeps what was found out about the physics, which takes many of its calls.
            physics: Physics = copy.copy(parts["physics"])
            physics.weight, physics.data_radius = term["weight"], term["radius"]
            return physics
        return Mask(parts["mask"], **term)

    def shared_measurement(self) -> Measurement | None:
        """The library's measurement that every sample has, if there is one."""
        batch = {"clean": torch.zeros(1, *self.shape)}
        if self.config.relative or self.config.measurement in ("physics", "assorted", "mri"):
            return None
        differs = self._draws(batch["clean"], np.random.default_rng(0))
        return None if differs else self.measurement(batch)

    def _term(self) -> dict[str, Any]:
        return {name: getattr(self.config, name) for name in ("weight", "loss", "radius")}

    def _on(self, device: torch.device) -> dict[str, Any]:
        """The parts that all samples share."""
        if device not in self._placed:
            with torch.inference_mode(False):  # training may follow validation
                parts: dict[str, Any] = {
                    name: values.to(device)
                    for name, values in self._given.items()
                    if not self._is_stock(name)
                }
                if self.config.physics is not None:
                    physics = Physics(build_physics(self.config.physics), **self._term())
                    parts["physics"] = physics.requires_grad_(False).to(device)
            self._placed[device] = parts
        return self._placed[device]

    def _is_stock(self, name: str) -> bool:
        values = self._given[name]
        return name != "matrix" and values.ndim == len(self.shape) + 1 and len(values) > 1

    def _draws(self, clean: Tensor, random: np.random.Generator) -> Batch:
        config, kind, count = self.config, self.config.measurement, len(clean)
        draws = {
            name: values[random.integers(len(values), size=count)].to(
                torch.cfloat if values.is_complex() else torch.float32
            )
            for name, values in self._given.items()
            if self._is_stock(name)
        }
        if kind in ("mask", "fourier") and self.fixed is None:
            draws["mask"] = self._random_mask(clean, random)
        if kind == "blur" and self.fixed is None:
            kernels = torch.stack(
                [
                    self._gaussian(width)
                    for width in drawn(config.blur_width, count, random).tolist()
                ]
            )
            draws["kernel"] = kernels[:, None] if clean.ndim > 2 else kernels
        if kind == "jpeg":
            # Artefacts change fastest at low quality, so the draw is even in its logarithm.
            low, high = np.log(np.broadcast_to(config.quality, 2))
            qualities = np.exp(random.uniform(low, high, count)).round()
            tables = np.stack([standard_table(int(quality)) for quality in qualities])
            draws["table"] = torch.from_numpy(tables[:, None]).to(clean)
        return draws

    def _random_mask(self, clean: Tensor, random: np.random.Generator) -> Tensor:
        shape = (len(clean), 1, *clean.shape[2:]) if clean.ndim > 2 else clean.shape
        mask = torch.from_numpy(random.random(shape) < self.config.keep)
        if self.config.measurement == "fourier":  # nothing else could tell the mean
            mask.view(len(mask), -1)[:, 0] = True
        return torch.fft.fftshift(mask, list(range(1, mask.ndim))) if self.config.centred else mask

    def _fixed_tensor(self) -> Tensor | None:
        config = self.config
        if config.file is not None:
            return torch.from_numpy(read_array(Path(config.file)))
        if config.measurement == "matrix":
            size = int(np.prod(self.shape))
            rows = max(round(config.keep * size), 1)
            matrix = np.random.default_rng(0).standard_normal((rows, size), np.float32)
            return torch.from_numpy(matrix) / size**0.5
        if config.measurement == "blur" and isinstance(config.blur_width, (int, float)):
            return self._gaussian(config.blur_width)
        return None

    def _gaussian(self, width: float) -> Tensor:
        """All of a range's kernels have the size of its widest."""
        reach = int(np.ceil(3 * np.max(self.config.blur_width)))
        kernel = taps = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / width) ** 2)
        for _ in self.shape[2:]:
            kernel = kernel[..., None] * taps
        return kernel / kernel.sum()
