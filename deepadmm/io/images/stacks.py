"""TIFF files as instruments write them: any pages, channels and sample type, with calibration.

A stack is copied page by page with its tags, so ImageJ's, OME's and GeoTIFF's descriptions hold.
"""

import itertools
import struct
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike, atomic_write
from deepadmm.io.errors import Refusal, reading
from deepadmm.io.images import exif
from deepadmm.io.images.decoders import is_tiff, require_whole, tiff_header
from deepadmm.io.images.tiff import ASSOCIATED_ALPHA, UNASSOCIATED_ALPHA, Photometric, tifffile

# Tags that say how samples are stored or point into the file, and those that the writer sets.
_REWRITTEN = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 282, 283, 284, 288),
    *(289, 292, 293, 296, 317, 320, 322, 323, 324, 325, 330, 338, 339, 340, 341, 347, 400),
    *(*range(512, 522), 529, 530, 531, 532, 32997, 32998, 34665, 34853, 40965, 50674),
}
_FORMATS_WITH_POINTERS = {"lsm": "Zeiss LSM", "stk": "MetaMorph STK", "ndpi": "Hamamatsu NDPI"}
_OF_MEASUREMENTS = (Photometric.MINISBLACK, Photometric.MINISWHITE)
_ALPHA = (ASSOCIATED_ALPHA, UNASSOCIATED_ALPHA)
_GDAL_NODATA = 42113
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


class Plane(NamedTuple):
    """``values`` is (1 or 3, H, W) in the file's type and units: a channel, or an RGB image."""

    values: np.ndarray
    bits: int
    no_data: float | None


def is_stack(path: PathLike) -> bool:
    """Whether it is a TIFF file that ``read_image`` and ``write_image`` would not keep whole."""
    with reading(path, "image"):
        if not is_tiff(path):
            return False
        with tifffile().TiffFile(path) as tiff:
            if not tiff.pages:
                return False
            page = tiff.pages.first
            if _has_several_images(tiff):
                return True
            if page.dtype is None or page.bitspersample != 8 * page.dtype.itemsize:
                return False
            if page.photometric not in (*_OF_MEASUREMENTS, Photometric.RGB):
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
    for page, values in _pages(path):
        yield from _planes(page, values)


def rewrite_stack(
    source: PathLike, target: PathLike, change: Callable[[Plane], np.ndarray]
) -> None:
    """Copy atomically, with each plane's values replaced. Alpha and previews stay as they are."""
    with reading(source, "image"), tifffile().TiffFile(source) as tiff:
        size = max(tiff.series[0].nbytes, sum(page.nbytes for page in tiff.pages))
        is_big = tiff.is_bigtiff or size > _CLASSIC_TIFF_BYTES
        count, is_one_directory = len(_checked_pages(tiff)), len(tiff.pages) == 1
        is_one_block = count > 1 and (is_one_directory or _is_one_block(tiff))
        order, camera = tiff.byteorder, None
        with suppress(Exception), open(source, "rb") as file:  # damage here spoils no pixel
            camera = None if is_big else exif.from_tiff(file)

    def changed(page: Any, values: np.ndarray) -> np.ndarray:
        for plane in _planes(page, values):
            plane.values[...] = change(plane)
        return values.reshape(page.shape)

    with atomic_write(target) as temporary, closing(_pages(source)) as pages:
        with tifffile().TiffWriter(temporary, bigtiff=is_big, byteorder=order, ome=False) as writer:
            for page, values in pages:
                options = _options(page, is_one_block)
                if is_one_block:  # this takes the rest of the pages too
                    rest = itertools.starmap(changed, itertools.chain([(page, values)], pages))
                    options |= {"shape": (count, *page.shape), "dtype": page.dtype}
                    writer.write(rest, truncate=is_one_directory, **options)
                else:
                    writer.write(changed(page, values), **options)
        if camera:
            with temporary.open("rb+") as written:
                exif.add_to_tiff(written, camera)


def _pages(path: PathLike) -> Generator[tuple[Any, np.ndarray], None, None]:
    """Each page, and its (planes, depth, H, W, samples)."""
    with ExitStack() as opened:
        with reading(path, "image"):
            tiff = opened.enter_context(tifffile().TiffFile(path))
            pages = _checked_pages(tiff)
        for index, page in enumerate(pages):
            with reading(path, "image"):
                if index and page is pages[0]:  # its data follows that of the page before
                    start = page.dataoffsets[0] + index * page.nbytes
                    tiff.filehandle.seek(start)
                    values = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size)
                else:
                    values = page.asarray()
                values = values.reshape(page.shaped)
            yield page, values


def _checked_pages(tiff: Any) -> list[Any]:
    for flag, name in _FORMATS_WITH_POINTERS.items():
        if getattr(tiff, f"is_{flag}"):
            raise Refusal(f"a {name} file cannot be written back; save it as ImageJ or OME-TIFF")
    pages = [page.aspage() for page in tiff.pages]
    for page in pages:
        tiff_header(page)
        limits.check_array(page.shaped, page.bitspersample // 8 or 1)
        require_whole(page)
        _require_measurements(page)
        if page.subifds:
            raise Refusal("this TIFF file is a pyramid; save its full resolution alone")
    count = max(len(pages), (tiff.imagej_metadata or {}).get("images", 1))
    if len(pages) == 1 and tiff.is_shaped:
        count = tiff.series[0].size // pages[0].size
    if count == len(pages):
        return pages
    end = pages[0].dataoffsets[0] + count * pages[0].nbytes
    if len(pages) > 1 or not pages[0].is_final or end > tiff.filehandle.size:
        raise Refusal(f"this stack is truncated: it should have {count} images")
    return pages * count


def _require_measurements(page: Any) -> None:
    if page.is_reduced or page.is_mask:
        return
    if page.dtype is None or page.dtype.kind not in "uif":
        raise Refusal(f"{page.dtype} samples are not read; save them as integers or floats")
    is_jpeg_rgb = page.photometric == Photometric.YCBCR and page.compression in (6, 7)
    # ImageJ marks a channel that it shows through a colour table as having a palette.
    is_tinted = page.photometric == Photometric.PALETTE and page.parent.is_imagej
    if not (page.photometric in (*_OF_MEASUREMENTS, Photometric.RGB) or is_jpeg_rgb or is_tinted):
        space = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"a stack in the colour space {space} is not read; save it as RGB or grey")


def _planes(page: Any, values: np.ndarray) -> Iterator[Plane]:
    """Views of ``values``."""
    if page.is_reduced or page.is_mask:
        return
    try:
        no_data = float(page.tags.valueof(_GDAL_NODATA))
    except (TypeError, ValueError):
        no_data = None
    colours = 3 if page.photometric in (Photometric.RGB, Photometric.YCBCR) else 1
    for level in range(values.shape[1]):
        channels = (
            values[:, level, ..., 0] if len(values) > 1 else values[0, level].transpose(2, 0, 1)
        )
        yield Plane(channels[:colours], page.bitspersample, no_data)
        for index in range(colours, len(channels)):
            kinds = page.extrasamples[index - colours :]
            if not kinds or kinds[0] not in _ALPHA:
                yield Plane(channels[index : index + 1], page.bitspersample, no_data)


def _options(page: Any, is_one_block: bool) -> dict[str, Any]:
    """For a page like this one. Any compression becomes a lossless one."""
    is_packed = page.dtype.kind == "u" and page.bitspersample != 8 * page.dtype.itemsize
    is_compressed = page.compression != 1 and not is_one_block and not is_packed
    kept = [tag for tag in page.tags.values() if tag.code not in _REWRITTEN]
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    with reading(page.parent.filehandle.path, "image"):
        tags = [_as_stored(tag) for tag in kept]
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
    return (
        len(images) > 1 or tiff.series[0].size > tiff.pages.first.size or images[0].imagedepth > 1
    )


def _is_one_block(tiff: Any) -> bool:
    """Whether readers find the later pages from the first one's description, as ImageJ does."""
    series = tiff.series
    is_described = tiff.is_imagej or tiff.is_shaped
    return bool(is_described and len(series) == 1 and series[0].dataoffset is not None)
