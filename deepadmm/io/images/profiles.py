"""ICC profiles, and the way between CMYK inks and RGB."""

from functools import cache
from typing import Any

import numpy as np

from deepadmm.io.errors import Refusal
from deepadmm.io.packages import format_library

_SIGNATURES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}
# Relative colorimetric with black-point compensation maps paper to white and full ink to black.
_RELATIVE_COLORIMETRIC = 1
_BLACK_POINT_COMPENSATION = 0x2000


def profile_for(profile: bytes | None, channels: int) -> bytes | None:
    """``profile``, unless it describes another number of channels and so cannot apply."""
    space = profile[16:20] if profile else None
    mismatched = space in _SIGNATURES.values() and space != _SIGNATURES[channels]
    return None if mismatched else profile or None


@cache
def srgb_profile() -> bytes:
    """The standard profile, as LittleCMS builds it."""
    return bytes(_imagecodecs().cms_profile("srgb"))


def inks_to_srgb(inks: np.ndarray, ink_profile: bytes) -> np.ndarray:
    """Integer CMYK ``(H, W, 4)`` to sRGB ``(H, W, 3)`` of the same type."""
    imagecodecs = _imagecodecs()
    try:
        return _transform(inks, (ink_profile, "cmyk"), (srgb_profile(), "rgb"))
    except imagecodecs.CmsError:
        raise Refusal("the CMYK colour profile is damaged; save the image as RGB") from None


def srgb_to_inks(colours: np.ndarray, ink_profile: bytes) -> np.ndarray:
    """Integer sRGB ``(H, W, 3)`` to CMYK ``(H, W, 4)`` of the same type."""
    return _transform(colours, (srgb_profile(), "rgb"), (ink_profile, "cmyk"))


def is_reversible(ink_profile: bytes) -> bool:
    """Whether the profile also holds the table that leads back to inks."""
    imagecodecs = _imagecodecs()
    try:
        srgb_to_inks(np.zeros((2, 2, 3), np.uint8), ink_profile)
    except imagecodecs.CmsError:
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
