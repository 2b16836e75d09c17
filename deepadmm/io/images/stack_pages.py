"""Checking that a TIFF stack is complete, and that its pages can be copied."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepadmm.io import limits
from deepadmm.io.errors import FormatError
from deepadmm.io.images import ome, tiff
from deepadmm.io.images.decoders import tiff_header
from deepadmm.io.images.shaped_arrays import ShapedArray, shaped_arrays
from deepadmm.io.images.tiff import Photometric

_FORMATS_WITH_POINTERS = {"lsm": "Zeiss LSM", "stk": "MetaMorph STK", "ndpi": "Hamamatsu NDPI"}


def checked_pages(file: Any) -> list[Any]:
    """Return a page for each image. If one directory describes them all, its page is repeated."""
    for flag, name in _FORMATS_WITH_POINTERS.items():
        if getattr(file, f"is_{flag}"):
            raise FormatError(
                f"a {name} file cannot be written back; save it as ImageJ or OME-TIFF"
            )
    tiff.require_directories(file)
    pages = [page.aspage() for page in file.pages]
    for page in pages:
        tiff_header(page)
        limits.check_array(page.shaped, page.bitspersample // 8 or 1)
        tiff.require_pixel_data(page)
        _require_supported_samples(page)
        if page.subifds:
            raise FormatError("this TIFF file is a pyramid; save its full resolution alone")
    first = pages[0]
    count = max(len(pages), (file.imagej_metadata or {}).get("images", 1))
    if len(pages) == 1 and first.is_final and (shaped := ShapedArray.at(first)):
        count = shaped.pages
    if count > len(pages):
        end = first.dataoffsets[0] + count * first.nbytes
        if len(pages) > 1 or not first.is_final or end > file.filehandle.size:
            raise FormatError(f"this stack is truncated: it should have {count} images")
        pages *= count
    if len(file.pages) > 1 and any(
        shaped and shaped.has_single_ifd and shaped.pages > 1
        for shaped in map(ShapedArray.at, pages)
    ):
        raise FormatError(
            "this TIFF file holds several arrays that were saved with truncate=True; "
            "save each as its own file"
        )
    if tiff.is_ome_xml(first.description):
        ome.require_described_pages(first.description, Path(file.filehandle.path), len(pages))
    return pages


def _require_supported_samples(page: Any) -> None:
    if not tiff.is_image(page):
        return
    if page.dtype is None or page.dtype.kind not in "uif":
        raise FormatError(f"{page.dtype} samples are not read; save them as integers or floats")
    # ImageJ marks a channel that it shows through a colour table as having a palette.
    has_imagej_lut = page.photometric == Photometric.PALETTE and page.parent.is_imagej
    is_grey_or_rgb = page.photometric in (*tiff.GREY, Photometric.RGB)
    if not (is_grey_or_rgb or tiff.is_jpeg_ycbcr(page) or has_imagej_lut):
        space = getattr(page.photometric, "name", page.photometric)
        raise FormatError(
            f"a stack in the colour space {space} is not read; save it as RGB or grey"
        )


def description_warnings(pages: list[Any]) -> Iterator[str]:
    """Yield warnings about shaped arrays. The caller puts the file's name before each."""
    for start, count, shaped in shaped_arrays(pages):
        # Programs that extract pages often copy the description of the whole.
        if shaped and count < shaped.pages:
            yield (
                f"describes an array of shape {shaped.shape}, but lacks some of its pages. Unless "
                "they were removed on purpose, the file is truncated"
            )
        elif shaped and shaped.may_have_channels_last(pages[start]):
            yield (
                f"has the shape {shaped.shape} and names no axes, so its last two are read as "
                "Y and X. If its channels come last, save it with metadata={'axes': 'YXC'}"
            )
