"""An image in memory, with the metadata that is needed to write it back in the same form."""

from dataclasses import dataclass

import numpy as np

from deepadmm.io.images.colour_tags import ColourTags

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

    def grey(self) -> np.ndarray:
        """Return the BT.601 luma ``0.299 R + 0.587 G + 0.114 B``, of shape ``(1, H, W)``."""
        if len(self.pixels) == 1:
            return self.pixels
        return np.einsum("c,chw->hw", _LUMA, self.pixels)[None]


def orient(array: np.ndarray, orientation: int) -> np.ndarray:
    """Return an upright view of ``(..., H, W)``, given its EXIF orientation (1 to 8)."""
    if orientation >= 5:
        array = array.swapaxes(-1, -2)
    if orientation in (3, 4, 7, 8):
        array = array[..., ::-1, :]
    if orientation in (2, 3, 6, 7):
        array = array[..., ::-1]
    return array
