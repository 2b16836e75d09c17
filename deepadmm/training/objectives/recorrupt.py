"""Training a denoiser on noisy signals alone, by making two independent noises out of one."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.degradations.base import BuiltIn, DegradationConfig
from deepadmm.data.degradations.noise import white_noise
from deepadmm.data.recorded_noise import noise_variance, photon_level
from deepadmm.imaging.models import ImageModel
from deepadmm.imaging.models.base import ScaledModel
from deepadmm.imaging.noise.anscombe import anscombe, with_anscombe
from deepadmm.imaging.noise.low_level import MIN_SIGMA, amplify
from deepadmm.imaging.noise.photon import PhotonNoise
from deepadmm.measurements import Identity, Measurement
from deepadmm.training.objectives.self_supervised import SelfSupervised
from deepadmm.utils.checks import positive_number
from deepadmm.utils.tensors import per_sample, squared_modulus

if TYPE_CHECKING:  # It loads Lightning, which exporting a model does not need.
    from deepadmm.training.datamodule import Signals

# Validation raises the noise level by only 2%, so it scores the model as it will be used.
_VALIDATION_ALPHA = 0.2
# Above this count, a binomial distribution is Gaussian, and the count might overflow.
_MAX_COUNT = 1e9
# The transform divides by the noise level and the gain. Each is at least this share of the other.
_MIN_LEVEL, _MIN_GAIN = 0.1, 1e-3
_TINY = 1e-15


class Recorrupt(SelfSupervised):
    """Recorrupted-to-Recorrupted (Pang et al., 2021), for Gaussian or photon noise.

    For data y, a noise n is drawn with the variance v of the noise in y. The model f gets
    ``y + αn``, and its target is ``y − n/α``. Their noises are uncorrelated, so that::

        ‖f(y + αn) − (y − n/α)‖² − ‖n/α‖² − v

    has the expected value of the supervised loss ``‖f(y + αn) − x‖²``. For photon noise, n comes
    from splitting each count binomially, and the model gets the share ``1 / (1 + α²)`` of it.

    Args:
        alpha: α. A small value keeps the model's input near the noise level at which it will be
            used. A large one makes the target less noisy.
    """

    reduction = "mean"  # The loss of one sample can be negative.
    _is_simulated, _has_warned = True, False

    def __init__(self, alpha: float = 0.7) -> None:
        super().__init__()
        self.alpha = positive_number("the objective's alpha", alpha)

    def adapt_to(self, data: "Signals") -> None:
        self._is_simulated = data.simulate != "never"
        if isinstance(data.degradation, BuiltIn):
            _require_plain_noise(data.degradation.config)
        if not data.request.is_test and not data.batch(0)["sigma"].any():
            raise ValueError(
                "the objective 'recorrupt' needs noise to remove, but the data's noise level is 0. "
                "Give data.degradation.sigma."
            )

    def adapt_model(self, model: nn.Module) -> None:
        # The exponent carries the thresholds from the level of training to the lower one of use.
        # Data at one level does not determine it, so it would drift.
        if isinstance(model, ScaledModel):
            model.exponent.requires_grad_(False)

    def prepare(
        self,
        batch: Batch,
        measurement: Measurement | None,
        random: np.random.Generator,
        training: bool,
    ) -> Batch:
        if measurement is not None and not isinstance(measurement, Identity):
            kind = type(measurement).__name__
            raise ValueError(f"the objective 'recorrupt' only denoises, but the data has a {kind}")
        observed = batch["observed"]
        if "gain" not in batch:
            noise = per_sample(batch["sigma"], observed) * white_noise(observed, random)
            return {"added_noise": noise}
        alpha = self.alpha if training else _VALIDATION_ALPHA
        entries = {"added_noise": _binomial_noise(batch, alpha, random)}
        if self._is_simulated:  # Its level was computed from the truth, so take it from the data.
            entries["sigma"] = photon_level(batch)
        return entries

    def training_outcome(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        output = self.restore(model, _recorrupted(batch, self.alpha), measurement)
        extra = batch["added_noise"] / self.alpha
        target = batch["observed"] - extra
        errors = squared_modulus(output - target) - squared_modulus(extra) - noise_variance(batch)
        if margin := self.crop_margin:
            errors = errors[..., margin:-margin, margin:-margin]
        return _mean(errors), output, target

    def validation_loss(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None, restored: Tensor
    ) -> Tensor:
        """Expand the training loss, and subtract ``2 n·(f(y) − y) / α``, whose mean is zero.

        That term would make the estimate useless at a small α.
        """
        output = self.restore(model, _recorrupted(batch, _VALIDATION_ALPHA), measurement)
        divergence = (batch["added_noise"].conj() * (output - restored)).real / _VALIDATION_ALPHA
        misfit = squared_modulus(output - batch["observed"])
        return _mean(misfit + 2 * divergence - noise_variance(batch))

    def restore(self, model: nn.Module, batch: Batch, measurement: Measurement | None) -> Tensor:
        """Run an image model as ``deepadmm restore`` does, with photon noise and faint noise."""
        if not isinstance(model, ImageModel):
            return super().restore(model, batch, measurement)
        if "gain" not in batch:
            return self._denoise(model, batch, measurement)
        # Every sample is converted to photons, so that one transform serves the whole batch.
        observed, in_photons = batch["observed"], PhotonNoise(1.0)
        gain, offset, read_noise = (per_sample(batch[key], observed) for key in PhotonNoise._fields)
        sigma = per_sample(batch["sigma"], observed).clamp_min(_MIN_LEVEL * gain + _TINY)
        gain = gain.clamp_min(_MIN_GAIN * sigma)
        dark = (read_noise / gain).square()
        shift = offset - sigma * anscombe(dark, in_photons)

        def denoise(transformed: Tensor) -> Tensor:
            given = batch | {"observed": shift + sigma * transformed, "sigma": sigma.flatten()}
            return (self._denoise(model, given, measurement) - shift) / sigma

        counts = with_anscombe(denoise, in_photons, 1.0)((observed - offset) / gain + dark)
        return offset + gain * (counts - dark)

    def _denoise(self, model: ImageModel, batch: Batch, measurement: Measurement | None) -> Tensor:
        """Remove white noise. It is amplified first in the samples where it is too faint."""
        if model.is_blind or not (floor := model.sigma_floor):
            return super().restore(model, batch, measurement)
        observed = batch["observed"]
        sigma = per_sample(batch["sigma"], observed)
        is_faint = (sigma > MIN_SIGMA) & (sigma < floor)
        amplified, weight = amplify(observed, torch.where(is_faint, sigma / floor, 1))
        given = {
            "observed": torch.where(is_faint, amplified, observed),
            "sigma": torch.where(is_faint, floor, sigma).flatten(),
        }
        output = super().restore(model, batch | given, measurement)
        return torch.where(is_faint, observed + weight * (output - amplified), output)

    def check_validation(self, loss: float) -> None:
        if loss < 0 and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "the validation loss is negative, although it estimates a squared error. The "
                "stated or estimated noise is probably too high, so the model will learn to remove "
                "detail. Check the noise's kind and its level.",
                stacklevel=1,
            )

    def typical_loss(self, target: Tensor) -> float:
        # An offset, which may be far larger than the signal, is no part of the error.
        return float(squared_modulus(target - target.mean()).double().mean())


def _require_plain_noise(config: DegradationConfig) -> None:
    if config.measurement not in (None, "null", "identity"):
        raise ValueError(
            f"the objective 'recorrupt' only denoises, but the measurement is "
            f"{config.measurement}. For masks and k-space, use the objective 'split'."
        )
    if config.camera or np.max(config.impulse):
        raise ValueError(
            "the objective 'recorrupt' needs independent Gaussian or photon noise, so leave out "
            f"data.degradation.{'camera' if config.camera else 'impulse'}"
        )


def _recorrupted(batch: Batch, alpha: float) -> Batch:
    """Return the batch for ``y + αn``, whose variance is ``1 + α²`` times that of y."""
    growth = 1 + alpha**2
    factors = {"sigma": growth**0.5, "read_noise": growth**0.5, "gain": growth}
    changed = {key: batch[key] * factor for key, factor in factors.items() if key in batch}
    return batch | changed | {"observed": batch["observed"] + alpha * batch["added_noise"]}


def _binomial_noise(batch: Batch, alpha: float, random: np.random.Generator) -> Tensor:
    """Return n such that ``y + αn`` holds a random share of the photons, rescaled to the mean of y.

    Read noise counts as that many more photons as would have the same variance.
    """
    share, variance = 1 / (1 + alpha**2), noise_variance(batch).double().relu().numpy()
    gain = per_sample(batch["gain"], batch["observed"]).double().numpy()
    gain = np.maximum(gain, np.sqrt(variance / _MAX_COUNT) + np.finfo(np.float32).tiny)
    counts = np.floor(variance / gain**2 + random.random(variance.shape)).astype(np.int64)
    surplus = random.binomial(counts, share) - share * counts
    return torch.from_numpy(gain * surplus / (alpha * share)).to(batch["observed"])


def _mean(values: Tensor) -> Tensor:
    return values.flatten(1).mean(1)
