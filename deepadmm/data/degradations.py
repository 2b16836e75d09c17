"""From a clean batch to what the model is given."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from deepadmm.io.arrays import read_array
from deepadmm.io.images.quantisation import standard_table
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix, Measurement
from deepadmm.measurements.jpeg import LEVEL_SHIFT
from deepadmm.solver.tensors import per_sample, squared_norm

Batch = dict[str, Tensor]


@dataclass
class DegradationConfig:
    """How signals are measured, and then how much noise is added.

    Args:
        measurement: The measurement, or null for none.
        sigma: Gaussian noise, or a range to draw it from. For images it is in 255ths.
        snr: Gaussian noise at this ratio to each sample, in dB, in place of sigma.
        keep: The fraction that a random mask, Fourier sampling or matrix keeps.
        blur_width: The standard deviation of a Gaussian blur, in samples.
        file: An array with your own matrix, kernel or mask, in place of a random or Gaussian one.
        quality: JPEG quality, or a range to draw it from.
        weight: The measurement's noise weight; null makes it a constraint.
    """

    measurement: Literal["mask", "matrix", "blur", "fourier", "jpeg"] | None = None
    sigma: float | tuple[float, float] = 0.0
    snr: float | None = None
    keep: float = 0.5
    blur_width: float = 1.0
    file: str | None = None
    quality: int | tuple[int, int] = 10
    weight: float | None = None


class Degradation:
    """Batches hold ``clean``, ``observed`` and ``sigma``, and any ``mask`` or ``table``."""

    def __init__(self, config: DegradationConfig, shape: tuple[int, ...], images: bool) -> None:
        if not 0 < config.keep <= 1:
            raise ValueError(f"degradation.keep must be in (0, 1], got {config.keep}")
        if np.min(config.sigma) < 0:
            raise ValueError(f"degradation.sigma must be zero or positive, got {config.sigma}")
        self.config, self.shape, self.unit = config, shape, 1 / 255 if images else 1.0
        self.fixed = self._fixed_tensor()
        self._fixed_on: dict[torch.device, Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_fixed_on": {}}  # a loader's worker has no use for a GPU's copy

    @property
    def takes_any_size(self) -> bool:
        return self.fixed is None or self.config.measurement == "blur"

    def __call__(self, clean: Tensor, random: np.random.Generator) -> Batch:
        batch, kind = {"clean": clean}, self.config.measurement
        if kind in ("mask", "fourier") and self.fixed is None:
            batch["mask"] = self._random_mask(clean, random)
        if kind == "jpeg":
            # Artefacts change fastest at low quality, so the draw is even in its logarithm.
            low, high = np.log(np.broadcast_to(self.config.quality, 2))
            qualities = np.exp(random.uniform(low, high, len(clean))).round()
            tables = np.stack([standard_table(int(quality)) for quality in qualities])
            batch["table"] = torch.from_numpy(tables[:, None]).to(clean)

        measurement = self.measurement(batch)
        if isinstance(measurement, Jpeg):
            offset = measurement(torch.full_like(clean, LEVEL_SHIFT))
            observed = measurement.quantise(clean - LEVEL_SHIFT) + offset
        else:
            observed = clean if measurement is None else measurement(clean)
        batch["sigma"] = self._sigma(observed, random)
        noise = per_sample(batch["sigma"], observed) * _unit_noise(observed, random)
        batch["observed"] = observed + noise
        return batch

    def measurement(self, batch: Batch) -> Measurement | None:
        kind, weight = self.config.measurement, self.config.weight
        if kind is None:
            return None
        if kind == "jpeg":
            return Jpeg(batch["table"] / 255)
        tensor = batch["mask"] if self.fixed is None else self._fixed_beside(batch["clean"])
        if kind == "matrix":
            return Matrix(tensor, weight=weight, signal_shape=self.shape)
        if kind == "blur":
            return Blur(tensor, weight=weight)
        if kind == "fourier":
            return Fourier(tensor, weight=weight, ndim=max(len(self.shape) - 1, 1))
        return Mask(tensor, weight=weight)

    def _fixed_beside(self, signals: Tensor) -> Tensor:
        assert self.fixed is not None
        if signals.device not in self._fixed_on:
            with torch.inference_mode(False):  # training may follow validation
                self._fixed_on[signals.device] = self.fixed.to(signals.device)
        return self._fixed_on[signals.device]

    def _sigma(self, observed: Tensor, random: np.random.Generator) -> Tensor:
        if self.config.snr is not None:
            power = squared_norm(observed) / observed[0].numel()
            return power.sqrt() * 10 ** (-self.config.snr / 20)
        low, high = np.broadcast_to(self.config.sigma, 2)
        return torch.from_numpy(random.uniform(low, high, len(observed)) * self.unit).float()

    def _random_mask(self, clean: Tensor, random: np.random.Generator) -> Tensor:
        shape = (len(clean), 1, *clean.shape[2:]) if clean.ndim > 2 else clean.shape
        mask = torch.from_numpy(random.random(shape) < self.config.keep)
        if self.config.measurement == "fourier":  # nothing else could tell the mean
            mask.view(len(mask), -1)[:, 0] = True
        return mask

    def _fixed_tensor(self) -> Tensor | None:
        config = self.config
        if config.file is not None:
            return torch.from_numpy(read_array(Path(config.file)))
        if config.measurement == "matrix":
            size = int(np.prod(self.shape))
            rows = max(round(config.keep * size), 1)
            matrix = np.random.default_rng(0).standard_normal((rows, size), np.float32)
            return torch.from_numpy(matrix) / size**0.5
        if config.measurement == "blur":
            if config.blur_width <= 0:
                raise ValueError(f"degradation.blur_width must be positive: {config.blur_width}")
            reach = int(np.ceil(3 * config.blur_width))
            taps = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / config.blur_width) ** 2)
            kernel = taps
            for _ in self.shape[2:]:
                kernel = kernel[..., None] * taps
            return kernel / kernel.sum()
        return None


def _unit_noise(like: Tensor, random: np.random.Generator) -> Tensor:
    if like.is_complex():
        return (
            torch.complex(_unit_noise(like.real, random), _unit_noise(like.real, random)) / 2**0.5
        )
    return torch.from_numpy(random.standard_normal(like.shape, np.float32))
