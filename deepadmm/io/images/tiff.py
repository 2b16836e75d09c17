"""TIFF codes and helpers, and the checks that detect a truncated file.

tifffile only logs a link or a tag that points past the end of the file, and then reads the file as
a shorter, valid one.
"""

import struct
from enum import IntEnum
from typing import Any

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, format_library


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
ALPHA = ASSOCIATED_ALPHA, UNASSOCIATED_ALPHA = 1, 2
INCH, CENTIMETRE = 2, 3
# The code of the tag ImageDescription.
DESCRIPTION = 270
_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG_COMPRESSIONS = (6, 7)
# tifffile decodes these without imagecodecs: none, Deflate (two codes), PackBits and LZMA.
_BUILT_IN_COMPRESSIONS = (1, 8, 32946, 32773, 34925)
_TRUNCATED = "this TIFF file is truncated or damaged"
# Writers align a value to at most this many bytes.
_ALIGNMENT = 16


def is_tiff(path: PathLike) -> bool:
    with open(path, "rb") as file:
        magic = file.read(4)
    if not magic:
        raise FormatError("the file is empty")
    return magic in _MAGIC


def is_ome_xml(description: object) -> bool:
    """Return True if the value of an ImageDescription tag is OME-XML."""
    return isinstance(description, str) and description.rstrip("\0 \t\r\n").endswith("OME>")


def tifffile() -> Any:
    return format_library("tifffile", "a TIFF file")


def is_image(page: Any) -> bool:
    """Return False for a preview or a transparency mask."""
    return not page.is_reduced and not page.is_mask


def is_jpeg_ycbcr(page: Any) -> bool:
    """Return True for YCbCr that is read as RGB. Only the JPEG decoder does that conversion."""
    return page.photometric == Photometric.YCBCR and page.compression in _JPEG_COMPRESSIONS


def orientation(page: Any) -> int:
    return valid_orientation(page.tags.valueof("Orientation"))


def valid_orientation(value: Any) -> int:
    """Return the value of the tag Orientation, which EXIF shares, or 1 unless it is 1 to 8."""
    return int(value) if value in range(1, 9) else 1


def check_size(page: Any) -> None:
    limits.check_pixels(page.imagelength, page.imagewidth)
    if page.is_tiled:
        limits.check_pixels(page.tilelength, page.tilewidth)


def decode_page(page: Any) -> Any:
    try:
        return page.asarray()
    except Exception:
        is_plain = page.predictor <= 2 and page.bitspersample in (1, 8, 16, 32, 64)
        if page.compression not in _BUILT_IN_COMPRESSIONS or not is_plain:
            format_library("imagecodecs", "this image's compression")  # raises if it is missing
        raise


def require_directories(tiff: Any) -> None:
    """Follow the chain of image file directories (IFDs), and reject one that is cut off."""
    layout, file = tiff.tiff, tiff.filehandle
    file.seek(8 if tiff.is_bigtiff else 4)
    (offset,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    seen: set[int] = set()
    while offset and offset not in seen:
        seen.add(offset)
        offset = _next_directory(tiff, offset, len(seen))
    if (found := len(tiff.pages)) < len(seen):
        raise FormatError(f"{_TRUNCATED}: only {found} of its {len(seen)} pages can be read")


def require_pixel_data(page: Any) -> None:
    """Reject a page whose pixel data runs past the end of the file."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise FormatError("this image is truncated")


def _next_directory(tiff: Any, offset: int, number: int) -> int:
    """Check the directory of page ``number``. Return the offset of the next one, or 0."""
    layout, file = tiff.tiff, tiff.filehandle
    count = 0
    if offset + layout.tagnosize <= file.size:
        file.seek(offset)
        (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    end = offset + layout.tagnosize + count * layout.tagsize + layout.offsetsize
    if not count or end > file.size:
        raise FormatError(f"{_TRUNCATED}: page {number} and any later pages are missing")
    entry = f"{tiff.byteorder}HH{2 * layout.offsetformat[1]}"
    formats = tifffile().TIFF.DATA_FORMATS
    for code, kind, length, start in struct.iter_unpack(entry, file.read(count * layout.tagsize)):
        size = length * struct.calcsize(formats.get(kind, ""))
        # Truncation cuts through a value. An offset far beyond the end is only a bad tag, and is
        # harmless unless the tag is the description, which says how the pages are arranged.
        is_cut = start <= file.size + _ALIGNMENT or code == DESCRIPTION
        if size > layout.offsetsize and start + size > file.size and is_cut:
            raise FormatError(f"{_TRUNCATED}: the tags of page {number} are cut off")
    return int(struct.unpack(layout.offsetformat, file.read(layout.offsetsize))[0])
