"""Denoising of photon counts with any model for Gaussian noise."""

from torch import Tensor

from deepadmm.imaging.models import ImageModel
from deepadmm.imaging.models.base import REFERENCE_LEVEL
from deepadmm.imaging.noise.anscombe import with_anscombe
from deepadmm.imaging.noise.photon import PhotonNoise, checked_noise, estimate_photon_noise
from deepadmm.utils.checks import floating_tensor


def denoise_counts(model: ImageModel, images: Tensor, noise: PhotonNoise | None = None) -> Tensor:
    """Remove photon noise from (batch, channels, H, W), in any units, and keep the brightness.

    ``model`` removes white Gaussian noise, and runs on the generalised Anscombe transform of the
    images. If ``noise`` is None, it is estimated for each image.
    """
    images = floating_tensor("images", images)
    if images.ndim != 4:
        raise ValueError(f"images must be (batch, channels, H, W), got {tuple(images.shape)}")
    result = images.clone()
    for index, image in enumerate(images.split(1)):
        own = estimate_photon_noise(image) if noise is None else checked_noise(noise)
        # In these units, the noise has a level that every model has been trained on.
        if span := own.rms(image) / REFERENCE_LEVEL:
            denoise = with_anscombe(
                lambda values: _at_reference(model, values),
                own.normalised(own.offset, span),
                REFERENCE_LEVEL,
            )
            result[index] = own.offset + span * denoise((image - own.offset) / span)[0]
    return result


def _at_reference(model: ImageModel, values: Tensor) -> Tensor:
    sigma = values.new_full((), REFERENCE_LEVEL) if model.takes_sigma else None
    return model.restore(values, None, sigma)
