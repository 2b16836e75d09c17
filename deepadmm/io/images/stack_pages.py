"""How the pages of a TIFF file form arrays, and the checks that a stack is complete.

tifffile records an array's shape and axes in a page's description, its "shaped" metadata. It stores
the array in C order and makes pages of its last axes, whatever those axes mean. An array with the
axes YXC therefore has one page for each row, and its pages are not images.
"""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io import limits
from deepadmm.io.errors import FormatError
from deepadmm.io.images import ome, tiff
from deepadmm.io.images.tiff import Photometric

# A last axis shorter than this probably holds channels.
_MIN_IMAGE_WIDTH = 16
_GDAL_NODATA = 42113
_FORMATS_WITH_POINTERS = {"lsm": "Zeiss LSM", "stk": "MetaMorph STK", "ndpi": "Hamamatsu NDPI"}


class ShapedArray(NamedTuple):
    """The array that begins at a page. ``axes`` is empty if the description names none.

    With ``has_single_ifd``, only the first page has a directory, and the others' data follows it.
    """

    shape: tuple[int, ...]
    axes: str
    pages: int
    has_single_ifd: bool

    @classmethod
    def at(cls, page: Any) -> "ShapedArray | None":
        """Read a page's description. Return None if it is absent or does not fit the page."""
        try:
            description = json.loads(page.shaped_description)
            shape = tuple(map(int, description["shape"]))
        except (TypeError, ValueError, KeyError):
            return None
        whole, part = ([size for size in each if size > 1] for each in (shape, page.shape))
        if not shape or min(shape) < 1 or whole[len(whole) - len(part) :] != part:
            return None
        axes = str(description.get("axes", "")).upper()
        if not {"Y", "X"} & set(axes):
            axes = axes.replace("H", "Y").replace("W", "X")
        is_usable = len(axes) == len(shape) and axes.count("Y") == axes.count("X") == 1
        pages, has_single_ifd = math.prod(shape) // page.size, description.get("truncated")
        return cls(shape, axes if is_usable else "", pages, bool(has_single_ifd))

    def matches(self, page: Any) -> bool:
        """Return True if each page is an image over Y and X, with the samples that it declares."""
        if not self.axes:
            return True
        # Pair the page's own axes with the described ones, leaving out those of length 1.
        named = [name for name, size in zip(self.axes, self.shape, strict=True) if size > 1]
        own = [name for name, size in zip(page.axes, page.shape, strict=True) if size > 1]
        names = dict(zip(own[::-1], named[::-1], strict=False))
        if {names.get("Y"), names.get("X")} - {None} != {"Y", "X"} & set(named):
            return False
        if page.photometric != Photometric.RGB or names.get("S") == "S":
            return True
        # Unless told otherwise, tifffile marks any three or four slices as RGB or RGBA.
        is_colour = page.samplesperpixel == 3 or (page.axes[-1] == "S" and page.dtype == np.uint8)
        return names.get("S") == "C" and is_colour

    def images(self, values: np.ndarray, page: Any) -> Iterator[np.ndarray]:
        """Yield views (1 or 3, Y, X) of ``values``. The alpha of an RGB image is left out."""
        array, positions = values.reshape(self.shape), [self.axes.index(name) for name in "YX"]
        samples = self.axes.rfind("S")
        is_rgb = page.photometric == Photometric.RGB and samples >= 0
        if is_rgb and self.shape[samples] in (3, 4):
            array = np.moveaxis(array, [samples, *positions], [-3, -2, -1])[..., :3, :, :]
        else:
            array = np.moveaxis(array, positions, [-2, -1])[..., None, :, :]
        return (array[index] for index in np.ndindex(array.shape[:-3]))


def shaped_arrays(pages: list[Any]) -> Iterator[tuple[int, int, ShapedArray | None]]:
    """Yield the first index, the page count and the description of each array or single page.

    An array that lacks pages counts as its first page alone.
    """
    start = 0
    while start < len(pages):
        shaped = ShapedArray.at(pages[start])
        count = shaped.pages if shaped else 1
        if sum(page.shaped == pages[start].shaped for page in pages[start : start + count]) < count:
            count = 1
        yield start, count, shaped
        start += count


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
        tiff.check_size(page)
        limits.check_array(page.shaped, page.bitspersample // 8 or 1)
        tiff.require_pixel_data(page)
        if tiff.is_image(page):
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
    arrays = filter(None, map(ShapedArray.at, pages))
    if len(file.pages) > 1 and any(each.has_single_ifd and each.pages > 1 for each in arrays):
        raise FormatError(
            "this TIFF file holds several arrays that were saved with truncate=True; "
            "save each as its own file"
        )
    if tiff.is_ome_xml(first.description):
        ome.require_described_pages(first.description, Path(file.filehandle.path), len(pages))
    return pages


def read_page(pages: list[Any], index: int) -> np.ndarray:
    """Read a page as (planes, depth, H, W, samples)."""
    page, file = pages[index], pages[index].parent.filehandle
    if index and page is pages[0]:  # a repeated page, whose data follows the previous one's
        file.seek(page.dataoffsets[0] + index * page.nbytes)
        values = file.read_array(page.parent.byteorder + page.dtype.char, page.size)
    else:
        values = tiff.decode_page(page)
    return np.reshape(values, page.shaped)


def no_data_value(page: Any) -> float | None:
    """Return the value that marks a missing pixel in GDAL's convention, if the page has one."""
    try:
        return float(page.tags.valueof(_GDAL_NODATA))
    except (TypeError, ValueError):
        return None


def _require_supported_samples(page: Any) -> None:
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
        page = pages[start]
        has_rows_as_pages = page.imagewidth < _MIN_IMAGE_WIDTH <= min(count, page.imagelength)
        # Programs that extract pages often copy the description of the whole.
        if shaped and count < shaped.pages:
            yield (
                f"describes an array of shape {shaped.shape}, but lacks some of its pages. Unless "
                "they were removed on purpose, the file is truncated"
            )
        elif shaped and not shaped.axes and has_rows_as_pages:
            yield (
                f"has the shape {shaped.shape} and names no axes, so its last two are read as "
                "Y and X. If its channels come last, save it with metadata={'axes': 'YXC'}"
            )
