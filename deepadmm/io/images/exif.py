"""EXIF blocks. They are patched in place, because maker notes hold offsets into them."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from PIL import ExifTags, Image

from deepadmm.io.atomic import PathLike
from deepadmm.io.images.tiff import is_ome_xml, valid_orientation

PREFIX = b"Exif\0\0"

_TAG, _IFD = ExifTags.Base, ExifTags.IFD
# These tags of a TIFF file describe the photograph, and not how it is stored.
_DESCRIPTIVE = (
    *(_TAG.ImageDescription, _TAG.Make, _TAG.Model, _TAG.Software, _TAG.DateTime),
    *(_TAG.Artist, _TAG.Copyright, _IFD.Exif, _IFD.GPSInfo),
)
_ENTRY_BYTES = 12
_SHORT = 3


def upright(block: bytes | None, orientation: int) -> bytes | None:
    """Update an EXIF block for pixels that were rotated upright, and remove its prefix.

    The thumbnail of a rotated image is unlinked, because it would have the wrong orientation.
    """
    data = bytearray((block or b"").removeprefix(PREFIX))
    if orientation == 1 or not data:
        return bytes(data) or None
    order = _byte_order(data)
    (first,) = struct.unpack_from(f"{order}I", data, 4)
    entries = dict(_entries(data, first))
    if _TAG.Orientation in entries:
        struct.pack_into(f"{order}HIHH", data, entries[_TAG.Orientation] + 2, _SHORT, 1, 1, 0)
    link = first + 2 + _ENTRY_BYTES * struct.unpack_from(f"{order}H", data, first)[0]
    data[link : link + 4] = bytes(4)
    if orientation >= 5 and _IFD.Exif in entries:
        (start,) = struct.unpack_from(f"{order}I", data, entries[_IFD.Exif] + 8)
        inner = dict(_entries(data, start))
        if {_TAG.ExifImageWidth, _TAG.ExifImageHeight} <= inner.keys():
            width, height = (
                slice(inner[tag] + 2, inner[tag] + _ENTRY_BYTES)
                for tag in (_TAG.ExifImageWidth, _TAG.ExifImageHeight)
            )
            data[width], data[height] = data[height], data[width]
    return bytes(data)


def orientation_of(image: Image.Image) -> int:
    """Return the orientation of an open image, or 1 if its metadata is damaged."""
    with suppress(Exception):  # PNG's own getexif would decode the whole image
        return valid_orientation(Image.Image.getexif(image).get(_TAG.Orientation))
    return 1


def iso_speed(block: bytes | None) -> int:
    """Return the camera's ISO sensitivity, or 0 if the block does not give one."""
    tags = Image.Exif()
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        tags.load(block or b"")
        speed = tags.get_ifd(_IFD.Exif)[_TAG.ISOSpeedRatings]
        return int(speed[0] if isinstance(speed, tuple) else speed)
    return 0


def from_tiff(path: PathLike, orientation: int = 1) -> bytes | None:
    """Return the camera's tags in a TIFF file as an upright block. Damaged tags are ignored."""
    tags = Image.Exif()
    with suppress(Exception), open(path, "rb") as file:
        tags.load_from_fp(file)
        # OME, ImageJ and tifffile describe the layout of this file, which a copy need not share.
        text = tags.get(_TAG.ImageDescription)
        if is_ome_xml(text) or str(text).startswith(("ImageJ=", '{"shape"')):
            del tags[_TAG.ImageDescription]
        if {_TAG.Make, _TAG.Artist, _TAG.Copyright, _IFD.Exif, _IFD.GPSInfo} & set(tags):
            return upright(_descriptive(tags).tobytes(), orientation)
    return None


def add_to_tiff(file: IO[bytes], block: bytes) -> None:
    """Add the block's tags, which tifffile cannot write, to the first page of a classic TIFF file.

    Their values are appended to the file, followed by a directory with the old and new entries.
    """
    tags = Image.Exif()
    tags.load(block)
    file.seek(0)
    header = file.read(8)
    order = _byte_order(header)
    file.seek(struct.unpack_from(f"{order}I", header, 4)[0])
    old = file.read(2)
    old += file.read(_ENTRY_BYTES * struct.unpack(f"{order}H", old)[0])
    link = file.read(4)

    added = _descriptive(tags)
    added.endian = order
    start = _pad_to_word(file)
    new = added.tobytes(start).removeprefix(PREFIX)[len(header) :]
    file.write(new)
    # The file's own entries take precedence. It may repeat a tag, such as the description.
    own, extra = (
        [(tag, data[place : place + _ENTRY_BYTES]) for tag, place in _entries(data, len(header))]
        for data in (header + old, header + new)
    )
    entries = own + [entry for entry in extra if entry[0] not in dict(own)]
    start = _pad_to_word(file)
    file.write(struct.pack(f"{order}H", len(entries)))
    file.write(b"".join(entry for _, entry in sorted(entries, key=lambda e: e[0])) + link)
    file.seek(4)
    file.write(struct.pack(f"{order}I", start))


def _descriptive(tags: Image.Exif) -> Image.Exif:
    kept = Image.Exif()
    for tag in set(_DESCRIPTIVE) & set(tags):
        kept[tag] = dict(tags.get_ifd(tag)) if tag in (_IFD.Exif, _IFD.GPSInfo) else tags[tag]
    if _IFD.Interop in kept.get(_IFD.Exif, ()):
        kept[_IFD.Exif][_IFD.Interop] = tags.get_ifd(_IFD.Interop)
    return kept


def _entries(data: bytes | bytearray, start: int) -> Iterator[tuple[int, int]]:
    """Yield each tag of the directory at ``start``, with the offset of its entry."""
    order = _byte_order(data)
    for index in range(struct.unpack_from(f"{order}H", data, start)[0]):
        place = start + 2 + _ENTRY_BYTES * index
        yield struct.unpack_from(f"{order}H10x", data, place)[0], place


def _byte_order(data: bytes | bytearray) -> str:
    return ">" if data[:2] == b"MM" else "<"


def _pad_to_word(file: IO[bytes]) -> int:
    file.write(bytes(file.seek(0, 2) % 2))
    return file.tell()
