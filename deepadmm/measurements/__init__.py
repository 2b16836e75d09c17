"""Measurements: linear operators W from a signal z₀ to data s, each with its z₀-update."""

from deepadmm.measurements.base import Measurement
from deepadmm.measurements.blur import Blur
from deepadmm.measurements.downsample import Downsample
from deepadmm.measurements.fourier import Fourier
from deepadmm.measurements.identity import Identity
from deepadmm.measurements.jpeg import Jpeg
from deepadmm.measurements.mask import Mask
from deepadmm.measurements.matrix import Matrix
from deepadmm.measurements.physics import Physics

__all__ = [
    "Blur",
    "Downsample",
    "Fourier",
    "Identity",
    "Jpeg",
    "Mask",
    "Matrix",
    "Measurement",
    "Physics",
]
