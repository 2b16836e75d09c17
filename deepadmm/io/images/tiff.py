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


GREY = (Photometric.MINISBLACK, Photometric.MINISWHITE)
# The values of the tags ExtraSamples and ResolutionUnit.
ASSOCIATED_ALPHA, UNASSOCIATED_ALPHA = 1, 2
INCH, CENTIMETRE = 2, 3
# The code of the tag ImageDescription.
DESCRIPTION = 270


def is_ome_xml(description: object) -> bool:
    """True if the value of an ImageDescription tag is OME-XML."""
    return isinstance(description, str) and description.rstrip("\0 \t\r\n").endswith("OME>")


def tifffile() -> Any:
    """The package, imported on first use."""
    return format_library("tifffile", "a TIFF file")
