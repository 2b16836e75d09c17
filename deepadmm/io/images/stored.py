"""An image in memory, with the metadata that is needed to write it back in the same form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deepadmm.io.images.colour import (
    ColourTags,
    cmyk_to_srgb,
    is_reversible,
    profile_for,
    srgb_profile,
)

DEPTHS = ("uint8", "uint16", "int16", "float16", "float32", "float64")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class StoredImage:
    """An upright image. ``dataclasses.replace(image, pixels=new)`` keeps the metadata.

    Attributes:
        pixels: float32 ``(1 or 3, H, W)``. Integer files are divided by their largest possible
            value; float files keep their values.
        alpha: float32 ``(H, W)``, which is 1 where opaque. ``pixels`` are not premultiplied.
        depth: the NumPy name of the file's sample type, one of ``DEPTHS``.
        profile: the ICC profile that describes ``pixels``.
        ink_profile: the ICC profile of a CMYK file, whose ``pixels`` were converted to sRGB.
        dpi: the horizontal and vertical resolution.
        exif: the EXIF block, whose orientation is upright.
        colour_tags: a colour space other than sRGB that the file specifies without a profile.
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    depth: str = "uint8"
    profile: bytes | None = None
    ink_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    colour_tags: ColourTags | None = None

    def __post_init__(self) -> None:
        shape = self.pixels.shape
        if len(shape) != 3 or shape[0] not in (1, 3) or 0 in shape:
            raise ValueError(f"pixels must have shape (1 or 3, height, width), not {shape}")
        if self.alpha is not None and self.alpha.shape != shape[1:]:
            raise ValueError(f"alpha must have shape {shape[1:]}, not {self.alpha.shape}")
        if self.depth not in DEPTHS:
            raise ValueError(f"depth must be one of {', '.join(DEPTHS)}, not {self.depth!r}")

    @property
    def white(self) -> float:
        """The value in the file that is 1 in ``pixels``."""
        return 1.0 if self.depth.startswith("float") else float(np.iinfo(self.depth).max)

    def grey(self) -> np.ndarray:
        """Return the BT.601 luma ``0.299 R + 0.587 G + 0.114 B``, of shape ``(1, H, W)``."""
        if len(self.pixels) == 1:
            return self.pixels
        return np.einsum("c,chw->hw", _LUMA, self.pixels)[None]


def from_samples(
    values: np.ndarray,
    channels: int,
    orientation: int,
    profile: bytes | None,
    *,
    premultiplied: bool = False,
    **metadata: Any,
) -> StoredImage:
    """Convert a file's samples (H, W, channels), with one more channel if the file has alpha.

    ``channels`` is 1 for grey, 3 for RGB or 4 for CMYK. ``metadata`` has the image's other fields.
    """
    colours = values[..., :channels]
    profile, ink_profile = profile_for(profile, channels), None
    if channels == 4 and profile:
        colours = cmyk_to_srgb(colours, profile)
        profile, ink_profile = srgb_profile(), profile if is_reversible(profile) else None
    pixels, alpha = _to_planes(colours, orientation), None
    if values.shape[2] > channels:
        alpha = _to_planes(values[..., -1:], orientation)[0]
        if premultiplied:
            np.divide(pixels, alpha, out=pixels, where=alpha > 0)
    if len(pixels) == 4:  # CMYK without a profile: R = (1 − C)(1 − K), and so on
        np.subtract(1, pixels, out=pixels)
        pixels[:3] *= pixels[3]
    return StoredImage(pixels[:3], alpha, values.dtype.name, profile, ink_profile, **metadata)


def _to_planes(values: np.ndarray, orientation: int) -> np.ndarray:
    """Convert ``(H, W, C)`` to upright float32 ``(C, H, W)`` with a single allocation."""
    planes = orient(np.moveaxis(values, -1, 0), orientation).astype(np.float32, order="C")
    if values.dtype.kind != "f":
        planes /= np.iinfo(values.dtype).max
    return planes


def orient(array: np.ndarray, orientation: int) -> np.ndarray:
    """Return an upright view of ``(..., H, W)``, given its EXIF orientation (1 to 8)."""
    if orientation >= 5:
        array = array.swapaxes(-1, -2)
    if orientation in (3, 4, 7, 8):
        array = array[..., ::-1, :]
    if orientation in (2, 3, 6, 7):
        array = array[..., ::-1]
    return array
