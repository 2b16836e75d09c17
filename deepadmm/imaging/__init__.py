"""Image models, and the padding, colour, noise estimation and tiling that they need."""

from deepadmm.imaging.counts import denoise_counts
from deepadmm.imaging.deconvolution.volume import deconvolve
from deepadmm.imaging.models import CameraDenoiser, Denoiser, ImageModel, Inpainter, JpegRestorer
from deepadmm.imaging.models.mri import MriReconstructor
from deepadmm.imaging.models.reconstructor import Reconstructor
from deepadmm.imaging.noise.levels import estimate_sigma
from deepadmm.imaging.noise.photon import PhotonNoise, estimate_photon_noise
from deepadmm.imaging.padding import local_mean
from deepadmm.imaging.tiling import tiled

__all__ = [
    "CameraDenoiser",
    "Denoiser",
    "ImageModel",
    "Inpainter",
    "JpegRestorer",
    "MriReconstructor",
    "PhotonNoise",
    "Reconstructor",
    "deconvolve",
    "denoise_counts",
    "estimate_photon_noise",
    "estimate_sigma",
    "local_mean",
    "tiled",
]
