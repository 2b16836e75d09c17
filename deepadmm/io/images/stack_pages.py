"""The pages of a TIFF stack, once it is clear that all are there and can be copied."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepadmm.io import limits
from deepadmm.io.errors import Refusal
from deepadmm.io.images import ome
from deepadmm.io.images.decoders import tiff_header
from deepadmm.io.images.shaped_arrays import StatedArray, stated_arrays
from deepadmm.io.images.tiff import GREY, Photometric, is_ome_xml
from deepadmm.io.images.tiff_checks import require_whole, require_whole_directories

_FORMATS_WITH_POINTERS = {"lsm": "Zeiss LSM", "stk": "MetaMorph STK", "ndpi": "Hamamatsu NDPI"}


def checked_pages(tiff: Any) -> list[Any]:
    """A page for each image. Where one directory describes them all, that page is repeated."""
    for flag, name in _FORMATS_WITH_POINTERS.items():
        if getattr(tiff, f"is_{flag}"):
            raise Refusal(f"a {name} file cannot be written back; save it as ImageJ or OME-TIFF")
    require_whole_directories(tiff)
    pages = [page.aspage() for page in tiff.pages]
    for page in pages:
        tiff_header(page)
        limits.check_array(page.shaped, page.bitspersample // 8 or 1)
        require_whole(page)
        _require_measurements(page)
        if page.subifds:
            raise Refusal("this TIFF file is a pyramid; save its full resolution alone")
    first = pages[0]
    count = max(len(pages), (tiff.imagej_metadata or {}).get("images", 1))
    if len(pages) == 1 and first.is_final and (stated := StatedArray.at(first)):
        count = stated.pages
    if count > len(pages):
        end = first.dataoffsets[0] + count * first.nbytes
        if len(pages) > 1 or not first.is_final or end > tiff.filehandle.size:
            raise Refusal(f"this stack is truncated: it should have {count} images")
        pages *= count
    if len(tiff.pages) > 1 and any(
        stated and stated.has_one_directory and stated.pages > 1
        for stated in map(StatedArray.at, pages)
    ):
        raise Refusal(
            "this TIFF file holds several arrays that were saved with truncate=True; "
            "save each as its own file"
        )
    if is_ome_xml(first.description):
        ome.require_described_pages(first.description, Path(tiff.filehandle.path), len(pages))
    return pages


def _require_measurements(page: Any) -> None:
    if page.is_reduced or page.is_mask:
        return
    if page.dtype is None or page.dtype.kind not in "uif":
        raise Refusal(f"{page.dtype} samples are not read; save them as integers or floats")
    is_jpeg_rgb = page.photometric == Photometric.YCBCR and page.compression in (6, 7)
    # ImageJ marks a channel that it shows through a colour table as having a palette.
    is_tinted = page.photometric == Photometric.PALETTE and page.parent.is_imagej
    if not (page.photometric in (*GREY, Photometric.RGB) or is_jpeg_rgb or is_tinted):
        space = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"a stack in the colour space {space} is not read; save it as RGB or grey")


def description_warnings(pages: list[Any]) -> Iterator[str]:
    """What is doubtful about the stated arrays. Each text follows the file's name."""
    for start, count, stated in stated_arrays(pages):
        # Programs that extract pages often copy the description of the whole.
        if stated and count < stated.pages:
            yield (
                f"describes an array of shape {stated.shape}, and lacks some of its pages. If it "
                "was not cut on purpose, it is truncated"
            )
        elif stated and stated.may_have_channels_last(pages[start]):
            yield (
                f"has the shape {stated.shape} and names no axes, so its last two are taken for "
                "Y and X. If its channels come last, save it with metadata={'axes': 'YXC'}"
            )
