"""TIFF files as instruments write them: any pages, channels and sample type, with calibration.

A stack is copied page by page with its tags, so ImageJ's, OME's and GeoTIFF's descriptions hold.
"""

import functools
import itertools
import struct
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike, atomic_write
from deepadmm.io.errors import reading
from deepadmm.io.images import exif, ome
from deepadmm.io.images.decoders import is_tiff, tiff_header
from deepadmm.io.images.shaped_arrays import StatedArray, stated_arrays
from deepadmm.io.images.stack_pages import checked_pages, description_warnings
from deepadmm.io.images.tiff import (
    ASSOCIATED_ALPHA,
    DESCRIPTION,
    GREY,
    UNASSOCIATED_ALPHA,
    Photometric,
    is_ome_xml,
    tifffile,
)
from deepadmm.io.images.tiff_checks import require_whole_directories

# Tags that say how samples are stored or point into the file, and those that the writer sets.
_REWRITTEN = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 282, 283, 284, 288),
    *(289, 292, 293, 296, 317, 320, 322, 323, 324, 325, 330, 338, 339, 340, 341, 347, 400),
    *(*range(512, 522), 529, 530, 531, 532, 32997, 32998, 34665, 34853, 40965, 50674),
}
_ALPHA = (ASSOCIATED_ALPHA, UNASSOCIATED_ALPHA)
_GDAL_NODATA = 42113
_ASCII = 2
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


class Plane(NamedTuple):
    """``values`` is (1 or 3, H, W) in the file's type and units: a channel, or an RGB image."""

    values: np.ndarray
    bits: int
    no_data: float | None


class _Block(NamedTuple):
    """Pages that are read together, their stacked ``values``, and the planes that view those."""

    pages: list[Any]
    values: np.ndarray
    planes: Iterator[Plane]


def is_stack(path: PathLike) -> bool:
    """Whether it is a TIFF file that ``read_image`` and ``write_image`` would not keep whole."""
    with reading(path, "image"):
        if not is_tiff(path):
            return False
        with tifffile().TiffFile(path) as tiff:
            require_whole_directories(tiff)
            if not tiff.pages:
                return False
            page = tiff.pages.first
            if _has_several_images(tiff):
                return True
            if page.dtype is None or page.bitspersample != 8 * page.dtype.itemsize:
                return False
            if page.photometric not in (*GREY, Photometric.RGB):
                return bool(tiff.is_imagej)
            is_grey = page.photometric != Photometric.RGB
            is_deep = page.dtype.kind != "u" or page.dtype.itemsize > 2
            has_bands = page.samplesperpixel > (2 if is_grey else 4)
            is_described = tiff.is_imagej or tiff.is_ome or tiff.is_geotiff or tiff.is_shaped
            is_picture = tiff_header(page).orientation != 1 or page.subifds
            is_measured = is_grey or is_deep or is_described or page.extrasamples == (0,)
            return bool(has_bands or (is_measured and (is_deep or not is_picture)))


def is_calibrated(path: PathLike) -> bool:
    """Whether it is a TIFF file with ImageJ's, OME's or GeoTIFF's description."""
    with reading(path, "image"):
        if not is_tiff(path):
            return False
        with tifffile().TiffFile(path) as tiff:
            return bool(tiff.is_imagej or tiff.is_ome or tiff.is_geotiff)


def read_planes(path: PathLike) -> Iterator[Plane]:
    """Each plane in the order of the file, read as it is asked for."""
    for block in _blocks(path):
        yield from block.planes


def rewrite_stack(
    source: PathLike, target: PathLike, change: Callable[[Plane], np.ndarray]
) -> None:
    """Copy atomically, with each plane's values replaced. Alpha and previews stay as they are."""
    with reading(source, "image"), tifffile().TiffFile(source) as tiff:
        checked = checked_pages(tiff)
        size = sum(page.nbytes for page in checked)
        is_big = tiff.is_bigtiff or size > _CLASSIC_TIFF_BYTES
        count, is_one_directory = len(checked), len(tiff.pages) == 1
        is_one_block = count > 1 and (is_one_directory or _is_one_block(tiff))
        doubts = dict.fromkeys(description_warnings(checked))
        order, camera = tiff.byteorder, None
        with suppress(Exception), open(source, "rb") as file:  # damage here spoils no pixel
            camera = None if is_big else exif.from_tiff(file)
    for doubt in doubts:
        warnings.warn(f"{source} {doubt}", stacklevel=1)

    def changed_pages() -> Generator[tuple[Any, np.ndarray], None, None]:
        with closing(_blocks(source)) as blocks:
            for block in blocks:
                for plane in block.planes:
                    plane.values[...] = change(plane)
                for page, values in zip(block.pages, block.values, strict=True):
                    yield page, values.reshape(page.shape)

    @functools.cache
    def relink(xml: str) -> str | None:
        return ome.relinked(xml, Path(source), Path(target))

    with atomic_write(target) as temporary, closing(changed_pages()) as pages:
        with tifffile().TiffWriter(temporary, bigtiff=is_big, byteorder=order, ome=False) as writer:
            for page, values in pages:
                options = _options(page, is_one_block, relink)
                if is_one_block:  # this takes the rest of the pages too
                    rest = itertools.chain([values], (later for _, later in pages))
                    options |= {"shape": (count, *page.shape), "dtype": page.dtype}
                    writer.write(rest, truncate=is_one_directory, **options)
                else:
                    writer.write(values, **options)
        if camera:
            with temporary.open("rb+") as written:
                exif.add_to_tiff(written, camera)


def _blocks(path: PathLike) -> Generator[_Block, None, None]:
    """One page at a time, or a whole array at once if its images cut across its pages."""
    with ExitStack() as opened:
        with reading(path, "image"):
            tiff = opened.enter_context(tifffile().TiffFile(path))
            pages = checked_pages(tiff)
        for start, count, stated in stated_arrays(pages):
            first = pages[start]
            is_reordered = (
                stated is not None and count == stated.pages and not stated.matches(first)
            )
            step = count if is_reordered else 1
            for index in range(start, start + count, step):
                with reading(path, "image"):
                    if stated and is_reordered:
                        limits.check_array(stated.shape, first.dtype.itemsize)
                        values = np.empty((count, *first.shaped), first.dtype)
                        for place in range(count):
                            values[place] = _read_page(pages, index + place)
                        views = stated.images(values, first)
                        planes = iter([_plane(first, view) for view in views])
                    else:
                        values = _read_page(pages, index)[None]
                        planes = _planes(pages[index], values[0])
                yield _Block(pages[index : index + step], values, planes)


def _read_page(pages: list[Any], index: int) -> np.ndarray:
    """The values as (planes, depth, H, W, samples)."""
    page, file = pages[index], pages[index].parent.filehandle
    if index and page is pages[0]:  # its data follows that of the page before
        file.seek(page.dataoffsets[0] + index * page.nbytes)
        values = file.read_array(page.parent.byteorder + page.dtype.char, page.size)
    else:
        values = page.asarray()
    return np.reshape(values, page.shaped)


def _planes(page: Any, values: np.ndarray) -> Iterator[Plane]:
    """Views of ``values``."""
    if page.is_reduced or page.is_mask:
        return
    colours = 3 if page.photometric in (Photometric.RGB, Photometric.YCBCR) else 1
    for level in range(values.shape[1]):
        channels = (
            values[:, level, ..., 0] if len(values) > 1 else values[0, level].transpose(2, 0, 1)
        )
        yield _plane(page, channels[:colours])
        for index in range(colours, len(channels)):
            kinds = page.extrasamples[index - colours :]
            if not kinds or kinds[0] not in _ALPHA:
                yield _plane(page, channels[index : index + 1])


def _plane(page: Any, values: np.ndarray) -> Plane:
    try:
        no_data = float(page.tags.valueof(_GDAL_NODATA))
    except (TypeError, ValueError):
        no_data = None
    return Plane(values, page.bitspersample, no_data)


def _options(page: Any, is_one_block: bool, relink: Callable[[str], str | None]) -> dict[str, Any]:
    """For a page like this one. Any compression becomes a lossless one."""
    is_packed = page.dtype.kind == "u" and page.bitspersample != 8 * page.dtype.itemsize
    is_compressed = page.compression != 1 and not is_one_block and not is_packed
    kept = [tag for tag in page.tags.values() if tag.code not in _REWRITTEN]
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    with reading(page.parent.filehandle.path, "image"):
        of_ome = [tag for tag in kept if tag.code == DESCRIPTION and is_ome_xml(tag.value)]
        tags = [_as_stored(tag) for tag in kept if tag not in of_ome]
    for xml in filter(None, (relink(tag.value) for tag in of_ome)):
        text = xml.encode() + b"\0"
        tags.insert(0, (DESCRIPTION, _ASCII, len(text), text, True))
    return dict(  # noqa: C408
        photometric=Photometric.RGB if page.photometric == Photometric.YCBCR else page.photometric,
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None,
        extrasamples=page.extrasamples or None,
        volumetric=page.imagedepth > 1,
        colormap=page.colormap,
        subfiletype=page.subfiletype,
        compression="zlib" if is_compressed else None,
        resolution=resolution if all(each and all(each) for each in resolution) else None,
        resolutionunit=page.resolutionunit if "XResolution" in page.tags else None,
        extratags=tags,
        software=False,
        metadata=None,
    )


def _as_stored(tag: Any) -> tuple[int, int, int, bytes, bool]:
    """The tag's own bytes, whatever their encoding, for the first page of one write."""
    size = tag.count * struct.calcsize(tifffile().TIFF.DATA_FORMATS[tag.dtype])
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.code, int(tag.dtype), tag.count, tag.parent.filehandle.read(size), True


def _has_several_images(tiff: Any) -> bool:
    images = [page for page in tiff.pages if not page.is_reduced and not page.is_mask]
    if len(images) > 1 or images[0].imagedepth > 1:
        return True
    first, stated = tiff.pages.first, StatedArray.at(tiff.pages.first)
    return bool(tiff.series[0].size > first.size or (stated and not stated.matches(first)))


def _is_one_block(tiff: Any) -> bool:
    """Whether readers find the later pages from the first one's description, as ImageJ does."""
    series = tiff.series
    is_described = tiff.is_imagej or tiff.is_shaped
    return bool(is_described and len(series) == 1 and series[0].dataoffset is not None)
