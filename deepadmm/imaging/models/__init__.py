"""The image models, one per file. Pickles from version 0.1 look the classes up here."""

from deepadmm.imaging.models.base import ImageModel, has_context, network_of
from deepadmm.imaging.models.camera import CameraDenoiser
from deepadmm.imaging.models.denoiser import Denoiser
from deepadmm.imaging.models.inpainter import Inpainter
from deepadmm.imaging.models.jpeg import JpegRestorer
from deepadmm.imaging.models.mri import MriReconstructor
from deepadmm.imaging.models.reconstructor import Reconstructor

__all__ = [
    "CameraDenoiser",
    "Denoiser",
    "ImageModel",
    "Inpainter",
    "JpegRestorer",
    "MriReconstructor",
    "Reconstructor",
    "has_context",
    "network_of",
]
