"""The shape and axes that tifffile records in a page's description, its "shaped" metadata.

tifffile stores an array in C order and makes pages of its last axes, whatever those axes mean. An
array with the axes YXC therefore has one page for each row, and its pages are not images.
"""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io.images.tiff import Photometric

# A last axis shorter than this probably holds channels.
_MIN_IMAGE_WIDTH = 16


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
        if not shape or min(shape) < 1 or not _ends_with(shape, page.shape):
            return None
        axes = str(description.get("axes", "")).upper()
        if not {"Y", "X"} & set(axes):
            axes = axes.replace("H", "Y").replace("W", "X")
        is_usable = len(axes) == len(shape) and axes.count("Y") == axes.count("X") == 1
        pages, has_single_ifd = math.prod(shape) // page.size, description.get("truncated")
        return cls(shape, axes if is_usable else "", pages, bool(has_single_ifd))

    def is_complete(self, pages: list[Any], start: int) -> bool:
        """Return True if the array that begins at ``pages[start]`` has all of its pages."""
        own = pages[start : start + self.pages]
        return len(own) == self.pages and all(page.shaped == own[0].shaped for page in own)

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

    def may_have_channels_last(self, page: Any) -> bool:
        """Return True if no axes are named, and the pages look like the rows of an image."""
        is_narrow = page.imagewidth < _MIN_IMAGE_WIDTH <= min(self.pages, page.imagelength)
        return not self.axes and is_narrow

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
        count = shaped.pages if shaped and shaped.is_complete(pages, start) else 1
        yield start, count, shaped
        start += count


def _ends_with(shape: tuple[int, ...], page_shape: tuple[int, ...]) -> bool:
    whole, part = ([size for size in each if size > 1] for each in (shape, page_shape))
    return whole[len(whole) - len(part) :] == part
