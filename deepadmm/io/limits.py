"""Size limits. A reader checks them against a file's header before it allocates any memory."""

import math
from collections.abc import Sequence

from deepadmm.io.errors import FormatError

# This is just below Pillow's own limit.
MAX_PIXELS = 175_000_000
MAX_ARRAY_BYTES = 8 * 2**30
MAX_TEXT_BYTES = 2**29  # also for a workbook, once it is unpacked
MAX_SHEET_CELLS = 50_000_000  # including the empty ones


def check_pixels(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise FormatError(f"{width}×{height} pixels is over the limit of {MAX_PIXELS:,} pixels")
    if min(height, width) < 1:
        raise FormatError("the image has no pixels")


def check_array(shape: Sequence[int], item_bytes: int) -> None:
    if math.prod(map(int, shape)) * item_bytes > MAX_ARRAY_BYTES:
        raise FormatError(
            f"an array of shape {tuple(map(int, shape))} is over the limit of "
            f"{MAX_ARRAY_BYTES / 2**30:g} GiB; split it into several files"
        )


def check_text(size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise FormatError(
            f"{size:,} bytes of text is over the limit of {MAX_TEXT_BYTES / 2**20:g} MiB"
        )
