"""What turns a network into an image model: padding, colour, the noise level and tiles."""

from deepadmm.imaging.models import CameraDenoiser, Denoiser, Inpainter, JpegRestorer
from deepadmm.imaging.mri import MriReconstructor
from deepadmm.imaging.noise.white import estimate_sigma
from deepadmm.imaging.padding import local_mean
from deepadmm.imaging.reconstructor import Reconstructor
from deepadmm.imaging.tiling import tiled

__all__ = [
    "CameraDenoiser",
    "Denoiser",
    "Inpainter",
    "JpegRestorer",
    "MriReconstructor",
    "Reconstructor",
    "estimate_sigma",
    "local_mean",
    "tiled",
]
