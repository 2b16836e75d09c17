"""Finding the truncated TIFF files that tifffile reads as shorter, valid ones.

tifffile only logs a link or a tag that points past the end of the file, and goes on without it.
"""

import struct
from typing import Any

from deepadmm.io.errors import Refusal
from deepadmm.io.images.tiff import DESCRIPTION, tifffile

_TRUNCATED = "this TIFF file is truncated or damaged"
# Writers align a value to at most this many bytes.
_ALIGNMENT = 16


def require_whole_directories(tiff: Any) -> None:
    """Follow the chain of image file directories, and refuse one that does not end properly."""
    layout, file = tiff.tiff, tiff.filehandle
    file.seek(8 if tiff.is_bigtiff else 4)
    (offset,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    seen: set[int] = set()
    while offset and offset not in seen:
        seen.add(offset)
        offset = _next_directory(tiff, offset, len(seen))
    if (found := len(tiff.pages)) < len(seen):
        raise Refusal(f"{_TRUNCATED}: only {found} of its {len(seen)} pages can be read")


def require_whole(page: Any) -> None:
    """Refuse a page whose pixel data runs past the end of the file."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise Refusal("this image is truncated")


def _next_directory(tiff: Any, offset: int, number: int) -> int:
    """Check the directory of page ``number``, and return the offset of the next, or 0."""
    layout, file = tiff.tiff, tiff.filehandle
    count = 0
    if offset + layout.tagnosize <= file.size:
        file.seek(offset)
        (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    end = offset + layout.tagnosize + count * layout.tagsize + layout.offsetsize
    if not count or end > file.size:
        raise Refusal(f"{_TRUNCATED}: page {number} and any later pages are missing")
    entry = f"{tiff.byteorder}HH{2 * layout.offsetformat[1]}"
    formats = tifffile().TIFF.DATA_FORMATS
    for code, kind, length, start in struct.iter_unpack(entry, file.read(count * layout.tagsize)):
        size = length * struct.calcsize(formats.get(kind, ""))
        # A cut runs through some value. An offset far beyond the end is only one bad tag, which
        # spoils no pixel, unless it is the description that says how the pages are arranged.
        is_cut = start <= file.size + _ALIGNMENT or code == DESCRIPTION
        if size > layout.offsetsize and start + size > file.size and is_cut:
            raise Refusal(f"{_TRUNCATED}: it ends before the tags of page {number} do")
    return int(struct.unpack(layout.offsetformat, file.read(layout.offsetsize))[0])
