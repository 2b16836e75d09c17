"""Scientific TIFF files, which may have any number of pages and channels, and any sample type.

A stack is copied page by page with its tags, so ImageJ, OME and GeoTIFF metadata stays valid.
"""

import functools
import itertools
import struct
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike, atomic_write
from deepadmm.io.errors import reading
from deepadmm.io.images import exif, ome, tiff
from deepadmm.io.images.stack_pages import (
    ShapedArray,
    checked_pages,
    description_warnings,
    no_data_value,
    read_page,
    shaped_arrays,
)
from deepadmm.io.images.tiff import Photometric, tifffile

# These tags are not copied. They describe the storage, hold offsets, or are set by the writer.
_REWRITTEN = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 282, 283, 284, 288),
    *(289, 292, 293, 296, 317, 320, 322, 323, 324, 325, 330, 338, 339, 340, 341, 347, 400),
    *(*range(512, 522), 529, 530, 531, 532, 32997, 32998, 34665, 34853, 40965, 50674),
}
_ASCII, _RATIONALS = 2, (5, 10)
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


class Plane(NamedTuple):
    """One channel or one RGB image. ``values`` is (1 or 3, H, W), in the file's type and units."""

    values: np.ndarray
    bits: int
    no_data: float | None


Split = Callable[[np.ndarray], Iterator[Plane]]


def is_stack(path: PathLike) -> bool:
    """Return True for a TIFF file of which ``read_image`` and ``write_image`` would lose a part."""
    with reading(path, "image"):
        if not tiff.is_tiff(path):
            return False
        with tifffile().TiffFile(path) as file:
            tiff.require_directories(file)
            if not (images := list(filter(tiff.is_image, file.pages))):
                return False
            page, shaped = file.pages.first, ShapedArray.at(file.pages.first)
            if len(images) > 1 or images[0].imagedepth > 1 or file.series[0].size > page.size:
                return True
            if shaped and not shaped.matches(page):
                return True
            if page.dtype is None or page.bitspersample != 8 * page.dtype.itemsize:
                return False
            if page.photometric not in (*tiff.GREY, Photometric.RGB):
                return bool(file.is_imagej)
            is_grey = page.photometric != Photometric.RGB
            is_wide_or_signed = page.dtype.kind != "u" or page.dtype.itemsize > 2
            has_bands = page.samplesperpixel > (2 if is_grey else 4)
            is_described = file.is_imagej or file.is_ome or file.is_geotiff or file.is_shaped
            is_photograph = tiff.orientation(page) != 1 or page.subifds
            is_scientific = (
                is_grey or is_wide_or_signed or is_described or page.extrasamples == (0,)
            )
            return bool(has_bands or (is_scientific and (is_wide_or_signed or not is_photograph)))


def is_calibrated(path: PathLike) -> bool:
    """Return True for a TIFF file with ImageJ, OME or GeoTIFF metadata."""
    with reading(path, "image"):
        if not tiff.is_tiff(path):
            return False
        with tifffile().TiffFile(path) as file:
            return bool(file.is_imagej or file.is_ome or file.is_geotiff)


def read_planes(path: PathLike) -> Iterator[Plane]:
    """Yield the planes in the file's order, reading each on demand."""
    for _, values, split in _blocks(path):
        yield from split(values)


def rewrite_stack(
    source: PathLike,
    target: PathLike,
    change: Callable[[Plane], np.ndarray],
    *,
    as_float: bool = False,
) -> None:
    """Copy a stack atomically, applying ``change`` to each plane. Alpha and previews are kept."""

    def changed_pages() -> Generator[tuple[Any, np.ndarray], None, None]:
        with closing(_blocks(source)) as blocks:
            for pages, stacked, split in blocks:
                result = stacked.astype(_sample_type(pages[0], as_float), copy=False)
                for plane, output in zip(split(stacked), split(result), strict=True):
                    output.values[...] = change(plane)
                for page, values in zip(pages, result, strict=True):
                    yield page, values.reshape(page.shape)

    with closing(changed_pages()) as pages:
        write_stack_copy(source, target, pages, as_float=as_float)


def write_stack_copy(
    source: PathLike, target: PathLike, pages: Iterator[tuple[Any, np.ndarray]], *, as_float: bool
) -> None:
    """Write each page of ``source`` with new values. ``as_float`` stores its images as float32."""
    with reading(source, "image"), tifffile().TiffFile(source) as file:
        checked = checked_pages(file)
        size = sum(page.size * _sample_type(page, as_float).itemsize for page in checked)
        is_big = file.is_bigtiff or size > _CLASSIC_TIFF_BYTES
        count, has_single_ifd = len(checked), len(file.pages) == 1
        is_contiguous = count > 1 and has_single_ifd
        if not has_single_ifd and (file.is_imagej or file.is_shaped):
            # Readers such as ImageJ locate all pages from the first one's description.
            is_contiguous = len(file.series) == 1 and file.series[0].dataoffset is not None
        problems = dict.fromkeys(description_warnings(checked))
        order, camera = file.byteorder, None if is_big else exif.from_tiff(source)
    for problem in problems:
        warnings.warn(f"{source} {problem}", stacklevel=1)

    @functools.cache
    def relink(xml: str) -> str | None:
        linked = ome.relinked(xml, Path(source), Path(target))
        return ome.with_float_pixels(linked) if linked and as_float else linked

    with atomic_write(target) as temporary:
        with tifffile().TiffWriter(temporary, bigtiff=is_big, byteorder=order, ome=False) as writer:
            for page, values in pages:
                options = _options(page, is_contiguous, relink)
                if _sample_type(page, as_float) != page.dtype and page.colormap is not None:
                    options |= {"photometric": Photometric.MINISBLACK, "colormap": None}
                if is_contiguous:  # one call writes all remaining pages
                    rest = itertools.chain([values], (later for _, later in pages))
                    options |= {"shape": (count, *page.shape), "dtype": values.dtype}
                    writer.write(rest, truncate=has_single_ifd, **options)
                else:
                    writer.write(values, **options)
        if camera:
            with temporary.open("rb+") as written:
                exif.add_to_tiff(written, camera)


def _sample_type(page: Any, as_float: bool) -> np.dtype:
    return np.dtype(np.float32 if as_float and tiff.is_image(page) else page.dtype)


def _blocks(path: PathLike) -> Generator[tuple[list[Any], np.ndarray, Split], None, None]:
    """Yield pages, their stacked values, and the function that splits such values into planes.

    The pages come one at a time, unless the images of an array span several pages.
    """
    with ExitStack() as opened:
        with reading(path, "image"):
            file = opened.enter_context(tifffile().TiffFile(path))
            pages = checked_pages(file)
        for start, count, shaped in shaped_arrays(pages):
            first = pages[start]
            if shaped and count == shaped.pages and not shaped.matches(first):
                with reading(path, "image"):
                    limits.check_array(shaped.shape, first.dtype.itemsize)
                    values = np.empty((count, *first.shaped), first.dtype)
                    for place in range(count):
                        values[place] = read_page(pages, start + place)
                split = functools.partial(_shaped_planes, shaped, first)
                yield pages[start : start + count], values, split
                continue
            for index in range(start, start + count):
                with reading(path, "image"):
                    values = read_page(pages, index)
                yield [pages[index]], values[None], functools.partial(_planes, pages[index])


def _shaped_planes(shaped: ShapedArray, page: Any, stacked: np.ndarray) -> Iterator[Plane]:
    return (_plane(page, view) for view in shaped.images(stacked, page))


def _planes(page: Any, stacked: np.ndarray) -> Iterator[Plane]:
    if not tiff.is_image(page):
        return
    (values,) = stacked
    colours = 3 if page.photometric in (Photometric.RGB, Photometric.YCBCR) else 1
    for level in range(values.shape[1]):
        image = values[:, level]
        channels = image[..., 0] if len(image) > 1 else image[0].transpose(2, 0, 1)
        yield _plane(page, channels[:colours])
        for index in range(colours, len(channels)):
            kinds = page.extrasamples[index - colours :]
            if not kinds or kinds[0] not in tiff.ALPHA:
                yield _plane(page, channels[index : index + 1])


def _plane(page: Any, values: np.ndarray) -> Plane:
    return Plane(values, page.bitspersample, no_data_value(page))


def _options(page: Any, is_contiguous: bool, relink: Callable[[str], str | None]) -> dict[str, Any]:
    """Return tifffile's arguments to write a copy of ``page``. Compression becomes lossless."""
    # tifffile assumes that the uncompressed pages of a shaped array are contiguous, and would
    # misread them if they were written one by one.
    is_shaped_stack = page.parent.is_shaped and len(page.parent.pages) > 1
    is_compressed = not is_contiguous and (page.compression != 1 or is_shaped_stack)
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    with reading(page.parent.filehandle.path, "image"):
        kept = [tag for tag in page.tags.values() if tag.code not in _REWRITTEN]
        xmls = [tag for tag in kept if tag.code == tiff.DESCRIPTION and tiff.is_ome_xml(tag.value)]
        tags = [_as_stored(tag) for tag in kept if tag not in xmls]
    for xml in filter(None, (relink(tag.value) for tag in xmls)):
        text = xml.encode() + b"\0"
        tags.insert(0, (tiff.DESCRIPTION, _ASCII, len(text), text, True))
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


def _as_stored(tag: Any) -> tuple[int, int, int, Any, bool]:
    """Return a tag for the first page of one write. Text keeps its bytes, in any encoding."""
    layout = tifffile().TIFF.DATA_FORMATS[tag.dtype]
    tag.parent.filehandle.seek(tag.valueoffset)
    value = tag.parent.filehandle.read(tag.count * struct.calcsize(layout))
    if tag.dtype in _RATIONALS:  # given bytes, tifffile would write twice the count
        value = struct.unpack(f"{tag.parent.byteorder}{2 * tag.count}{layout[-1]}", value)
    return tag.code, int(tag.dtype), tag.count, value, True
