"""What turns a network into an image model: padding, colour, the noise level and tiles."""

from deepadmm.imaging.models import (
    CameraDenoiser,
    Denoiser,
    ImageModel,
    Inpainter,
    JpegRestorer,
    MriReconstructor,
    Reconstructor,
)
from deepadmm.imaging.noise.white import estimate_sigma
from deepadmm.imaging.padding import local_mean
from deepadmm.imaging.tiling import tiled

__all__ = [
    "CameraDenoiser",
    "Denoiser",
    "ImageModel",
    "Inpainter",
    "JpegRestorer",
    "MriReconstructor",
    "Reconstructor",
    "estimate_sigma",
    "local_mean",
    "tiled",
]
