"""The shape and axes that tifffile records in a page's description.

tifffile stores an array in C order and cuts pages from its last axes, whatever they mean. An array
with the axes YXC thus becomes one page for each row, and its pages are not images.
"""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io.images.tiff import Photometric

# No image is this narrow, so a last axis of this length probably holds channels.
_NARROWEST = 16


class StatedArray(NamedTuple):
    """The array that begins at a page. ``axes`` is empty if the description names none.

    With ``has_one_directory``, the later pages have no directories and follow the first one's data.
    """

    shape: tuple[int, ...]
    axes: str
    pages: int
    has_one_directory: bool

    @classmethod
    def at(cls, page: Any) -> "StatedArray | None":
        """None if the page has no such description, or one that cannot apply to it."""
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
        pages, has_one_directory = math.prod(shape) // page.size, description.get("truncated")
        return cls(shape, axes if is_usable else "", pages, bool(has_one_directory))

    def is_complete(self, pages: list[Any], start: int) -> bool:
        """True if the array that begins at ``pages[start]`` has all of its pages."""
        own = pages[start : start + self.pages]
        return len(own) == self.pages and all(page.shaped == own[0].shaped for page in own)

    def matches(self, page: Any) -> bool:
        """True if each page is an image over Y and X, whose samples are what the page says."""
        if not self.axes:
            return True
        # The stated names of the page's own axes, leaving out those of length 1.
        stated = [name for name, size in zip(self.axes, self.shape, strict=True) if size > 1]
        own = [name for name, size in zip(page.axes, page.shape, strict=True) if size > 1]
        names = dict(zip(own[::-1], stated[::-1], strict=False))
        if {names.get("Y"), names.get("X")} - {None} != {"Y", "X"} & set(stated):
            return False
        if page.photometric != Photometric.RGB or names.get("S") == "S":
            return True
        # Unless told otherwise, tifffile marks any three or four slices as RGB or RGBA.
        is_picture = page.samplesperpixel == 3 or (page.axes[-1] == "S" and page.dtype == np.uint8)
        return names.get("S") == "C" and is_picture

    def may_have_channels_last(self, page: Any) -> bool:
        """True if no axes are named, and the pages look like the rows of an image."""
        is_narrow = page.imagewidth < _NARROWEST <= min(self.pages, page.imagelength)
        return not self.axes and is_narrow

    def images(self, values: np.ndarray, page: Any) -> Iterator[np.ndarray]:
        """Views (1 or 3, Y, X) of the array's ``values``. An RGB image's alpha is left out."""
        array, places = values.reshape(self.shape), [self.axes.index(name) for name in "YX"]
        samples = self.axes.rfind("S")
        is_rgb = page.photometric == Photometric.RGB and samples >= 0
        if is_rgb and self.shape[samples] in (3, 4):
            array = np.moveaxis(array, [samples, *places], [-3, -2, -1])[..., :3, :, :]
        else:
            array = np.moveaxis(array, places, [-2, -1])[..., None, :, :]
        return (array[index] for index in np.ndindex(array.shape[:-3]))


def stated_arrays(pages: list[Any]) -> Iterator[tuple[int, int, StatedArray | None]]:
    """The first index and the number of pages of each stated array, and of each other page.

    An array that lacks pages counts as its first page alone.
    """
    start = 0
    while start < len(pages):
        stated = StatedArray.at(pages[start])
        count = stated.pages if stated and stated.is_complete(pages, start) else 1
        yield start, count, stated
        start += count


def _ends_with(shape: tuple[int, ...], page_shape: tuple[int, ...]) -> bool:
    whole, part = ([size for size in each if size > 1] for each in (shape, page_shape))
    return whole[len(whole) - len(part) :] == part
