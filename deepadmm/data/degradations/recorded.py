"""Batches of data that is already degraded. Nothing is added, and no truth is consulted."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.checks import ClassSpec
from deepadmm.data.degradations.base import BuiltIn, Degradation, DegradationConfig
from deepadmm.data.degradations.linear import FourierDegradation, LinearDegradation, MaskDegradation
from deepadmm.data.degradations.noise import relative_term
from deepadmm.data.degradations.paired import given_sigma
from deepadmm.data.recorded_noise import RecordedNoise, photon_level
from deepadmm.data.sources.base import Batch, Source
from deepadmm.data.sources.datasets import DatasetSource
from deepadmm.data.sources.items import NOISE_KEYS
from deepadmm.utils.tensors import sample_sum

# If the items do not describe their noise, it is estimated from this many crops.
_SURVEYED = 64
_DIRECT = None, "null", "identity"


class RecordedData:
    """Completes the source's samples with their noise and their mask.

    ``clean`` is zero unless the source has pairs. Without a mask file, the nonzero entries are the
    measured ones.
    """

    def __init__(self, degradation: Degradation, source: Source, noise: RecordedNoise) -> None:
        self.degradation = degradation
        self.config = (
            degradation.config if isinstance(degradation, BuiltIn) else DegradationConfig()
        )
        is_sampled = isinstance(degradation, (MaskDegradation, FourierDegradation))
        self._masks_zeros = is_sampled and self.config.file is None
        self._require_known(has_pairs="pairs" in source.provides)
        if noise.kind == "photon" and given_sigma(self.config):
            warnings.warn(
                "data.degradation.sigma is ignored, because data.noise is photon. The level of "
                "its Gaussian part is data.read_noise.",
                stacklevel=1,
            )
        noise = noise.divided_by(source.white) if isinstance(source, DatasetSource) else noise
        first = source.draw(_SURVEYED, np.random.default_rng(0))
        needed = "gain" if noise.kind == "photon" else "sigma"
        images = "images" in source.provides
        self._shared = {} if needed in first else self._noise(_observed(first), noise, images)

    def __call__(self, samples: Batch) -> Batch:
        observed = _observed(samples)
        clean = samples["clean"] if "observed" in samples else torch.zeros_like(observed)
        batch = {key: samples[key] for key in NOISE_KEYS if key in samples}
        batch |= {key: value.repeat(len(observed)) for key, value in self._shared.items()}
        batch |= {"clean": clean, "observed": observed}
        if "gain" in batch:  # An item that states its photon noise may leave out the level.
            batch["sigma"] = torch.where(batch["sigma"] > 0, batch["sigma"], photon_level(batch))
        if self._masks_zeros:
            known = observed != 0
            batch["mask"] = known.any(1, keepdim=True) if known.ndim > 2 else known
        measured = torch.ones_like(observed.real)
        if (measurement := self.degradation.measurement(batch)) is not None:
            measured = measurement.observed(measured)
        return batch | relative_term(batch, self.config, sample_sum(measured).clamp_min(1))

    def _noise(self, observed: Tensor, noise: RecordedNoise, images: bool) -> Batch:
        sigma = (given_sigma(self.config) or 0.0) / (255 if images else 1)
        is_direct = self.config.measurement in _DIRECT
        if images and is_direct:
            return noise.of_images(observed, sigma)
        if noise.kind == "photon":
            return noise.of_signals(observed)
        if is_direct and not sigma and isinstance(self.degradation, BuiltIn):
            raise ValueError(
                "the noise level is estimated only for images: give data.degradation.sigma, in "
                "the signals' units. If an array holds frames, set data.images to true."
            )
        return {"sigma": torch.tensor(sigma)}

    def _require_known(self, *, has_pairs: bool) -> None:
        config, degradation = self.config, self.degradation
        added = {"snr": config.snr is not None, "impulse": bool(np.max(config.impulse))}
        added |= {"photons": config.photons is not None, "camera": config.camera}
        if keys := [key for key, is_set in added.items() if is_set]:
            advice = " For photon counts, set data.noise to photon." * (keys[0] == "photons")
            raise ValueError(
                f"data.simulate=never adds no noise, so leave out data.degradation.{keys[0]}."
                f"{advice}"
            )
        if config.measurement in _DIRECT:
            return
        is_sampled = config.measurement in ("mask", "fourier")
        if not (isinstance(degradation, LinearDegradation) and is_sampled) or degradation.pools:
            raise ValueError(
                "data.simulate=never takes no measurement, or mask or fourier with one shared "
                f"file or none, but this is a simulated {config.measurement}"
            )
        if config.coils is not None and not has_pairs:
            raise ValueError(
                "for scans with several coils, give data.source a folder of k-space files"
            )


def noise_of_frames(noise: RecordedNoise, config: DegradationConfig | ClassSpec) -> dict[str, Any]:
    """Return the ``noise`` and ``sigma`` of ``Frames``. Gaps would spoil an estimate of either."""
    config = config if isinstance(config, DegradationConfig) else DegradationConfig()
    return {"noise": noise, "sigma": given_sigma(config)} if config.measurement in _DIRECT else {}


def _observed(samples: Batch) -> Tensor:
    return samples.get("observed", samples["clean"])
