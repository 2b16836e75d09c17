"""The tifffile package, and the TIFF standard's codes, which are needed before it is imported."""

from enum import IntEnum
from typing import Any

from deepadmm.io.packages import format_library


class Photometric(IntEnum):
    """The values of the tag PhotometricInterpretation."""

    MINISWHITE = 0
    MINISBLACK = 1
    RGB = 2
    PALETTE = 3
    SEPARATED = 5
    YCBCR = 6


# The values of the tags ExtraSamples and ResolutionUnit.
ASSOCIATED_ALPHA, UNASSOCIATED_ALPHA = 1, 2
INCH, CENTIMETRE = 2, 3


def tifffile() -> Any:
    """The package, imported on first use."""
    return format_library("tifffile", "a TIFF file")
