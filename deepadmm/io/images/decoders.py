"""The samples of an image file as it stores them: TIFF by tifffile, most others by Pillow."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import Refusal
from deepadmm.io.images import exif
from deepadmm.io.images.colour_tags import ColourTags, from_nclx, from_png
from deepadmm.io.images.heic import is_heic, open_heic
from deepadmm.io.images.shaped_arrays import StatedArray
from deepadmm.io.images.stored import DEPTHS
from deepadmm.io.images.tiff import ASSOCIATED_ALPHA, CENTIMETRE, INCH, Photometric, tifffile
from deepadmm.io.images.tiff_checks import require_whole, require_whole_directories
from deepadmm.io.packages import format_library

_ORIENTATION = ExifTags.Base.Orientation
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TIFF_CHANNELS = {
    Photometric.MINISWHITE: 1,
    Photometric.MINISBLACK: 1,
    Photometric.PALETTE: 1,
    Photometric.RGB: 3,
    Photometric.YCBCR: 3,
    Photometric.SEPARATED: 4,
}
_INCHES = {INCH: 1.0, CENTIMETRE: 2.54}


class Header(NamedTuple):
    """The stored size, and the EXIF orientation (1 to 8) that turns it upright."""

    height: int
    width: int
    orientation: int


@dataclass(frozen=True, eq=False)
class Samples:
    """``values`` is ``(H, W, channels)``, or one channel wider if there is alpha."""

    values: np.ndarray
    channels: int  # 1 for grey, 3 for RGB, 4 for CMYK
    orientation: int
    profile: bytes | None
    dpi: tuple[float, float] | None
    premultiplied: bool = False
    exif: bytes | None = None
    colour_tags: ColourTags | None = None


def read_header(path: PathLike) -> Header:
    """Look at the header alone."""
    if is_tiff(path):
        with tifffile().TiffFile(path) as tiff:
            return tiff_header(_only_page(tiff))
    if is_heic(path):
        width, height = open_heic(path).size
        return Header(height, width, 1)
    with open_with_pillow(path) as image:
        return pillow_header(image)


def read_samples(path: PathLike) -> Samples:
    """Decode the file, whose format is told by its content."""
    if is_tiff(path):
        return _read_tiff(path)
    return _read_heic(path) if is_heic(path) else _read_with_pillow(path)


@contextmanager
def open_with_pillow(path: PathLike) -> Iterator[ImageFile.ImageFile]:
    """Open a single PNG, JPEG, BMP or WebP image of a permitted size, without decoding it."""
    try:
        image = Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP"])
    except Image.DecompressionBombError:
        raise Refusal(f"the image is over the limit of {limits.MAX_PIXELS:,} pixels") from None
    except Image.UnidentifiedImageError:
        raise Refusal("not a PNG, JPEG, TIFF, BMP, WebP or HEIC image, or a damaged one") from None
    with image:
        limits.check_pixels(image.height, image.width)
        # The further frames of a camera's JPEG are previews and depth maps.
        if image.format != "MPO" and (frames := getattr(image, "n_frames", 1)) > 1:
            raise Refusal(f"this is an animation of {frames} frames; save each as its own file")
        yield image


def pillow_header(image: Image.Image) -> Header:
    """The header of an open image. Damaged metadata does not spoil sound pixels."""
    try:
        # PNG's own getexif would decode the whole image.
        orientation = Image.Image.getexif(image).get(_ORIENTATION)
    except Exception:
        orientation = None
    return Header(image.height, image.width, _valid_orientation(orientation))


def _read_with_pillow(path: PathLike) -> Samples:
    with open_with_pillow(path) as image:
        image.verify()  # a PNG's checksums, which decoding skips
    with open_with_pillow(path) as image:
        orientation = pillow_header(image).orientation
        profile = image.info.get("icc_profile")
        dpi = _valid_dpi(image.info.get("dpi"))
        # Pillow cuts 16-bit colour to 8 bits, and misses a transparent grey of under 8.
        is_keyed = image.mode != "P" and "transparency" in image.info
        if image.format == "PNG" and (is_keyed or ";16" in str(image.tile[0].args)):
            purpose = "a PNG file with 16 bits or a transparent colour"
            imagecodecs = format_library("imagecodecs", purpose)
            values = np.atleast_3d(imagecodecs.png_decode(Path(path).read_bytes()))
            channels = 1 if values.shape[2] < 3 else 3
        else:
            mode = _plain_mode(image, profile)
            values = np.atleast_3d(np.asarray(image if mode == image.mode else image.convert(mode)))
            channels = len(mode.removesuffix("A"))
        block = None
        with suppress(Exception):  # damaged metadata does not spoil sound pixels
            tags = image.getexif()  # a PNG's may follow its pixels, or be written as text
            stored = image.info.get("exif") or (tags.tobytes() if tags else None)
            block = exif.upright(stored, orientation)
        colours = None
        if image.format == "PNG":
            with open(path, "rb") as file:
                colours = from_png(file)
        return Samples(values, channels, orientation, profile, dpi, False, block, colours)


def _read_heic(path: PathLike) -> Samples:
    """The decoder turns the pixels upright, and leaves the EXIF block as it was."""
    file = open_heic(path)
    values, block = np.atleast_3d(np.array(file)), None
    with suppress(Exception):
        tags = Image.Exif()
        tags.load(file.info["exif"])
        block = exif.upright(file.info["exif"], _valid_orientation(tags.get(_ORIENTATION)))
    channels, profile = 1 if values.shape[2] < 3 else 3, file.info.get("icc_profile")
    colours = None if profile else from_nclx(file.info.get("nclx_profile"))
    return Samples(values, channels, 1, profile, None, file.premultiplied_alpha, block, colours)


def _plain_mode(image: Image.Image, profile: bytes | None) -> str:
    """The mode with no palette and no transparent colour that holds the same image."""
    if image.mode == "CMYK":
        return "CMYK"
    grey = image.mode in ("1", "L", "LA")
    if image.mode == "P" and not profile:
        grey = _is_grey(np.reshape(image.getpalette() or [], (-1, 3)))
    return ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")


def is_tiff(path: PathLike) -> bool:
    with open(path, "rb") as file:
        mark = file.read(4)
    if not mark:
        raise Refusal("the file is empty")
    return mark in _TIFF_MARKS


def _only_page(tiff: Any) -> Any:
    require_whole_directories(tiff)
    pages: list[Any] = list(tiff.pages)
    pages = [page for page in pages if not page.is_reduced and not page.is_mask]
    if not pages:
        raise Refusal("this TIFF file holds no image; it may be truncated, or a camera's raw file")
    # ImageJ describes a large stack in its first page alone.
    count = max(len(pages), pages[0].imagedepth, (tiff.imagej_metadata or {}).get("images", 1))
    if (stated := StatedArray.at(pages[0])) and stated.has_one_directory:
        count = max(count, stated.pages)
    if count > 1:
        raise Refusal(
            f"this TIFF file has {count} pages; save each as its own file. Only restore takes a "
            "stack, to a .tif and without --scale"
        )
    return pages[0]


def tiff_header(page: Any) -> Header:
    limits.check_pixels(page.imagelength, page.imagewidth)
    if page.is_tiled:
        limits.check_pixels(page.tilelength, page.tilewidth)
    orientation = _valid_orientation(page.tags.valueof("Orientation"))
    return Header(page.imagelength, page.imagewidth, orientation)


def _read_tiff(path: PathLike) -> Samples:
    with tifffile().TiffFile(path) as tiff:
        page = _only_page(tiff)
        header, channels = tiff_header(page), _tiff_channels(page)
        require_whole(page)
        values = page.asarray()
        values = np.moveaxis(values, 0, -1) if page.axes[0] == "S" else np.atleast_3d(values)
        profile = page.tags.valueof("InterColorProfile")
        if page.photometric == Photometric.PALETTE:
            palette = _tiff_palette(page.colormap.T, may_be_grey=not profile)
            alpha = values[..., 1:].astype(palette.dtype) * (np.iinfo(palette.dtype).max // 255)
            values = np.dstack([palette[values[..., 0].astype(np.uint16)], alpha])
            channels = palette.shape[1]
        else:
            values = _full_range(values, page.bitspersample)
        if page.photometric == Photometric.MINISWHITE:
            values[..., 0] = 1 - values[..., 0] if values.dtype.kind == "f" else ~values[..., 0]
        dpi = None
        if "XResolution" in page.tags and page.resolutionunit in _INCHES:
            dpi = _valid_dpi([dots * _INCHES[page.resolutionunit] for dots in page.resolution])
        premultiplied = ASSOCIATED_ALPHA in page.extrasamples
    block = None
    with suppress(Exception), open(path, "rb") as file:
        block = exif.upright(exif.from_tiff(file), header.orientation)
    return Samples(values, channels, header.orientation, profile, dpi, premultiplied, block)


def _tiff_channels(page: Any) -> int:
    """The number of colour channels, for the kinds of page that make an image."""
    channels = _TIFF_CHANNELS.get(page.photometric)
    # Only the JPEG decoder turns YCbCr into RGB.
    if channels is None or (
        page.photometric == Photometric.YCBCR and page.compression not in (6, 7)
    ):
        space = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"the colour space {space} is not read; save the image as RGB or grey")
    if page.samplesperpixel - channels not in (0, 1):
        raise Refusal(
            f"the image has {page.samplesperpixel} channels that are not marked as RGB or CMYK "
            "with at most one alpha; save it as one of those, or each channel as its own file"
        )
    if page.dtype is None or page.dtype.name not in ("bool", *DEPTHS):
        raise Refusal(
            f"{page.dtype} samples are not read; save the image as 8-bit, 16-bit or float"
        )
    return channels


def _tiff_palette(colours: np.ndarray, may_be_grey: bool) -> np.ndarray:
    """TIFF palettes have 16 bits, which writers fill from 8 in three different ways."""
    high, low = np.divmod(colours, 256)
    if not high.any():
        colours = low.astype(np.uint8)
    elif not low.any() or (low == high).all():
        colours = high.astype(np.uint8)
    return colours[:, :1] if may_be_grey and _is_grey(colours) else colours


def _full_range(values: np.ndarray, bits: int) -> np.ndarray:
    """Stretch samples of 1, 4 or 12 bits, say, over the whole range of their type."""
    if values.dtype == bool:
        return values.astype(np.uint8) * np.uint8(255)
    if values.dtype.kind != "u" or bits == 8 * values.itemsize:
        return values
    levels = np.linspace(0, np.iinfo(values.dtype).max, 2**bits)
    return levels.round().astype(values.dtype)[values]


def _is_grey(palette: np.ndarray) -> bool:
    return bool((palette == palette[:, :1]).all())


def _valid_orientation(value: Any) -> int:
    return int(value) if value in range(1, 9) else 1


def _valid_dpi(dpi: Any) -> tuple[float, float] | None:
    if dpi is None or not all(1 < float(dots) < 2**16 for dots in dpi):
        return None
    return float(dpi[0]), float(dpi[1])
