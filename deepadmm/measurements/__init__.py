"""How a signal is seen. Each measurement knows its own update of z₀."""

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
