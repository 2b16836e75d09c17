"""ICC profiles, and conversion between CMYK and sRGB."""

from functools import cache
from typing import Any

import numpy as np

from deepadmm.io.errors import FormatError, format_library

_SIGNATURES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}
# Relative colorimetric with black-point compensation maps paper to white and full ink to black.
_RELATIVE_COLORIMETRIC = 1
_BLACK_POINT_COMPENSATION = 0x2000


def profile_for(profile: bytes | None, channels: int) -> bytes | None:
    """Return ``profile``, or None if it describes a different number of channels."""
    space = profile[16:20] if profile else None
    mismatched = space in _SIGNATURES.values() and space != _SIGNATURES[channels]
    return None if mismatched else profile or None


@cache
def srgb_profile() -> bytes:
    return bytes(_imagecodecs().cms_profile("srgb"))


def cmyk_to_srgb(cmyk: np.ndarray, ink_profile: bytes) -> np.ndarray:
    """Convert integer CMYK ``(H, W, 4)`` to sRGB ``(H, W, 3)`` of the same type."""
    if cmyk.dtype.kind != "u":
        raise FormatError(f"CMYK of type {cmyk.dtype} is not read; save it as 8-bit or 16-bit")
    try:
        return _transform(cmyk, (ink_profile, "cmyk"), (srgb_profile(), "rgb"))
    except _imagecodecs().CmsError:
        raise FormatError("the CMYK colour profile is damaged; save the image as RGB") from None


def srgb_to_cmyk(colours: np.ndarray, ink_profile: bytes) -> np.ndarray:
    """Convert integer sRGB ``(H, W, 3)`` to CMYK ``(H, W, 4)`` of the same type."""
    return _transform(colours, (srgb_profile(), "rgb"), (ink_profile, "cmyk"))


def is_reversible(ink_profile: bytes) -> bool:
    """Return True if the profile also has the table that converts back to CMYK."""
    try:
        srgb_to_cmyk(np.zeros((2, 2, 3), np.uint8), ink_profile)
    except _imagecodecs().CmsError:
        return False
    return True


def _imagecodecs() -> Any:
    return format_library("imagecodecs", "a CMYK colour profile")


def _transform(
    samples: np.ndarray, source: tuple[bytes, str], target: tuple[bytes, str]
) -> np.ndarray:
    return _imagecodecs().cms_transform(
        np.ascontiguousarray(samples),
        source[0],
        target[0],
        colorspace=source[1],
        outcolorspace=target[1],
        planar=False,
        outplanar=False,
        intent=_RELATIVE_COLORIMETRIC,
        flags=_BLACK_POINT_COMPENSATION,
    )
