"""The image models, one per file. Pickles from version 0.1 look four of them up here."""

from deepadmm.imaging.models.base import ImageModel, has_context, network_of
from deepadmm.imaging.models.camera import CameraDenoiser
from deepadmm.imaging.models.denoiser import Denoiser
from deepadmm.imaging.models.inpainter import Inpainter
from deepadmm.imaging.models.jpeg import JpegRestorer

__all__ = [
    "CameraDenoiser",
    "Denoiser",
    "ImageModel",
    "Inpainter",
    "JpegRestorer",
    "has_context",
    "network_of",
]
