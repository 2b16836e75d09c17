"""Sizes beyond which a file is refused, from its header, before memory is allocated for it."""

import math
from collections.abc import Sequence

from deepadmm.io.errors import Refusal

# Just under the size at which Pillow refuses on its own.
MAX_PIXELS = 175_000_000
MAX_ARRAY_BYTES = 8 * 2**30
MAX_TEXT_BYTES = 2**29
MAX_SHEET_CELLS = 50_000_000


def check_pixels(height: int, width: int) -> None:
    """Refuse an image that is empty or too large."""
    if height * width > MAX_PIXELS:
        raise Refusal(f"{width}×{height} pixels is over the limit of {MAX_PIXELS:,} pixels")
    if min(height, width) < 1:
        raise Refusal("the image has no pixels")


def check_array(shape: Sequence[int], item_bytes: int) -> None:
    """Refuse an array that would be too large once read."""
    if math.prod(map(int, shape)) * item_bytes > MAX_ARRAY_BYTES:
        raise Refusal(
            f"an array of shape {tuple(map(int, shape))} is over the limit of "
            f"{MAX_ARRAY_BYTES / 2**30:g} GiB; split it into several files"
        )


def check_text(size: int) -> None:
    """Refuse text, or an unpacked workbook, of too many bytes."""
    if size > MAX_TEXT_BYTES:
        raise Refusal(f"{size:,} bytes of text is over the limit of {MAX_TEXT_BYTES / 2**20:g} MiB")


def check_cells(count: int) -> None:
    """Refuse a worksheet of too many cells, empty ones included."""
    if count > MAX_SHEET_CELLS:
        raise Refusal(f"a sheet is over the limit of {MAX_SHEET_CELLS:,} cells")
