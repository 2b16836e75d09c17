"""Decoding the stored samples of an image file, with tifffile, pillow-heif or Pillow."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, format_library
from deepadmm.io.images import exif, tiff
from deepadmm.io.images.colour_tags import ColourTags, from_nclx, from_png
from deepadmm.io.images.shaped_arrays import ShapedArray
from deepadmm.io.images.stored import DEPTHS
from deepadmm.io.images.tiff import Photometric, tifffile

_ORIENTATION = ExifTags.Base.Orientation
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TIFF_CHANNELS = {
    Photometric.MINISWHITE: 1,
    Photometric.MINISBLACK: 1,
    Photometric.PALETTE: 1,
    Photometric.RGB: 3,
    Photometric.YCBCR: 3,
    Photometric.SEPARATED: 4,
}
# These brands of ISO media files hold HEVC still images.
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_UNITS_PER_INCH = {tiff.INCH: 1.0, tiff.CENTIMETRE: 2.54}


class Header(NamedTuple):
    """The stored size, and the EXIF orientation (1 to 8) that turns it upright."""

    height: int
    width: int
    orientation: int


@dataclass(frozen=True, eq=False)
class Samples:
    """The stored samples. ``values`` is ``(H, W, channels)``, plus one channel if it has alpha."""

    values: np.ndarray
    channels: int  # 1 for grey, 3 for RGB, 4 for CMYK
    orientation: int
    profile: bytes | None
    dpi: tuple[float, float] | None
    premultiplied: bool = False
    exif: bytes | None = None
    colour_tags: ColourTags | None = None


def read_header(path: PathLike) -> Header:
    if is_tiff(path):
        with tifffile().TiffFile(path) as file:
            return tiff_header(_only_page(file))
    if _is_heic(path):
        width, height = _open_heic(path).size
        return Header(height, width, 1)
    with open_with_pillow(path) as image:
        return pillow_header(image)


def read_samples(path: PathLike) -> Samples:
    """Decode an image. The file's content, not its name, determines the format."""
    if is_tiff(path):
        return _read_tiff(path)
    return _read_heic(path) if _is_heic(path) else _read_with_pillow(path)


@contextmanager
def open_with_pillow(path: PathLike) -> Iterator[ImageFile.ImageFile]:
    """Open a single PNG, JPEG, BMP or WebP image of a permitted size, without decoding it."""
    try:
        image = Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP"])
    except Image.DecompressionBombError:
        raise FormatError(f"the image is over the limit of {limits.MAX_PIXELS:,} pixels") from None
    except Image.UnidentifiedImageError:
        raise FormatError(
            "not a PNG, JPEG, TIFF, BMP, WebP or HEIC image, or a damaged one"
        ) from None
    with image:
        limits.check_pixels(image.height, image.width)
        # The further frames of a camera's JPEG are previews and depth maps.
        if image.format != "MPO" and (frames := getattr(image, "n_frames", 1)) > 1:
            raise FormatError(f"this is an animation of {frames} frames; save each as its own file")
        yield image


def pillow_header(image: Image.Image) -> Header:
    """Return the header of an open image. Damaged metadata is ignored."""
    try:
        # PNG's own getexif would decode the whole image.
        orientation = Image.Image.getexif(image).get(_ORIENTATION)
    except Exception:
        orientation = None
    return Header(image.height, image.width, _valid_orientation(orientation))


def _read_with_pillow(path: PathLike) -> Samples:
    with open_with_pillow(path) as image:
        image.verify()  # verifies a PNG's checksums, which decoding skips
    with open_with_pillow(path) as image:
        orientation = pillow_header(image).orientation
        profile = image.info.get("icc_profile")
        dpi = _valid_dpi(image.info.get("dpi"))
        # Pillow cuts 16-bit colour to 8 bits, and misses a transparent grey of under 8 bits.
        has_colour_key = image.mode != "P" and "transparency" in image.info
        if image.format == "PNG" and (has_colour_key or ";16" in str(image.tile[0].args)):
            purpose = "a PNG file with 16 bits or a transparent colour"
            imagecodecs = format_library("imagecodecs", purpose)
            values = np.atleast_3d(imagecodecs.png_decode(Path(path).read_bytes()))
            channels = 1 if values.shape[2] < 3 else 3
        else:
            mode = _plain_mode(image, profile)
            values = np.atleast_3d(np.asarray(image if mode == image.mode else image.convert(mode)))
            channels = len(mode.removesuffix("A"))
        block = None
        with suppress(Exception):  # damaged metadata is ignored
            tags = image.getexif()  # in a PNG, EXIF may follow the pixels or be stored as text
            stored = image.info.get("exif") or (tags.tobytes() if tags else None)
            block = exif.upright(stored, orientation)
        colours = None
        if image.format == "PNG":
            with open(path, "rb") as file:
                colours = from_png(file)
        return Samples(values, channels, orientation, profile, dpi, False, block, colours)


def _is_heic(path: PathLike) -> bool:
    with open(path, "rb") as file:
        start = file.read(12)
    return start[4:8] == b"ftyp" and start[8:] in _HEIC_BRANDS


def _open_heic(path: PathLike) -> Any:
    if find_spec("pillow_heif") is None:
        raise FormatError("reading HEIC needs an extra: pip install 'deepadmm[heic]'")
    import pillow_heif

    file = pillow_heif.open_heif(Path(path).read_bytes(), convert_hdr_to_8bit=False)
    limits.check_pixels(*file.size[::-1])
    if len(file) > 1:
        raise FormatError(f"this HEIC file holds {len(file)} images; save each as its own file")
    return file


def _read_heic(path: PathLike) -> Samples:
    """Decode a HEIC file. The decoder rotates the pixels, but does not update the EXIF block."""
    file = _open_heic(path)
    values, block = np.atleast_3d(np.array(file)), None
    with suppress(Exception):
        tags = Image.Exif()
        tags.load(file.info["exif"])
        block = exif.upright(file.info["exif"], _valid_orientation(tags.get(_ORIENTATION)))
    channels, profile = 1 if values.shape[2] < 3 else 3, file.info.get("icc_profile")
    colours = None if profile else from_nclx(file.info.get("nclx_profile"))
    return Samples(values, channels, 1, profile, None, file.premultiplied_alpha, block, colours)


def _plain_mode(image: Image.Image, profile: bytes | None) -> str:
    """Return the mode that holds the same image without a palette or a transparent colour."""
    if image.mode == "CMYK":
        return "CMYK"
    grey = image.mode in ("1", "L", "LA")
    if image.mode == "P" and not profile:
        grey = _is_grey(np.reshape(image.getpalette() or [], (-1, 3)))
    return ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")


def is_tiff(path: PathLike) -> bool:
    with open(path, "rb") as file:
        magic = file.read(4)
    if not magic:
        raise FormatError("the file is empty")
    return magic in _TIFF_MAGIC


def _only_page(file: Any) -> Any:
    tiff.require_directories(file)
    pages = list(filter(tiff.is_image, file.pages))
    if not pages:
        raise FormatError(
            "this TIFF file holds no image; it may be truncated, or a camera's raw file"
        )
    # ImageJ describes a large stack in its first page alone.
    count = max(len(pages), pages[0].imagedepth, (file.imagej_metadata or {}).get("images", 1))
    if (shaped := ShapedArray.at(pages[0])) and shaped.has_single_ifd:
        count = max(count, shaped.pages)
    if count > 1:
        raise FormatError(
            f"this TIFF file has {count} pages; save each as its own file. Only restore reads a "
            "stack, and only with a .tif output and without --scale"
        )
    return pages[0]


def tiff_header(page: Any) -> Header:
    limits.check_pixels(page.imagelength, page.imagewidth)
    if page.is_tiled:
        limits.check_pixels(page.tilelength, page.tilewidth)
    orientation = _valid_orientation(page.tags.valueof("Orientation"))
    return Header(page.imagelength, page.imagewidth, orientation)


def _read_tiff(path: PathLike) -> Samples:
    with tifffile().TiffFile(path) as file:
        page = _only_page(file)
        header, channels = tiff_header(page), _tiff_channels(page)
        tiff.require_pixel_data(page)
        values = tiff.decode_page(page)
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
        if "XResolution" in page.tags and page.resolutionunit in _UNITS_PER_INCH:
            dpi = _valid_dpi(
                [dots * _UNITS_PER_INCH[page.resolutionunit] for dots in page.resolution]
            )
        premultiplied = tiff.ASSOCIATED_ALPHA in page.extrasamples
    block = None
    with suppress(Exception), open(path, "rb") as file:
        block = exif.upright(exif.from_tiff(file), header.orientation)
    return Samples(values, channels, header.orientation, profile, dpi, premultiplied, block)


def _tiff_channels(page: Any) -> int:
    """Return the number of colour channels, or reject a page that is not an ordinary image."""
    channels = _TIFF_CHANNELS.get(page.photometric)
    if channels is None or (page.photometric == Photometric.YCBCR and not tiff.is_jpeg_ycbcr(page)):
        space = getattr(page.photometric, "name", page.photometric)
        raise FormatError(f"the colour space {space} is not read; save the image as RGB or grey")
    if page.samplesperpixel - channels not in (0, 1):
        raise FormatError(
            f"the image has {page.samplesperpixel} channels that are not marked as RGB or CMYK "
            "with at most one alpha; save it as one of those, or each channel as its own file"
        )
    if page.dtype is None or page.dtype.name not in ("bool", *DEPTHS):
        raise FormatError(
            f"{page.dtype} samples are not read; save the image as 8-bit, 16-bit or float"
        )
    return channels


def _tiff_palette(colours: np.ndarray, may_be_grey: bool) -> np.ndarray:
    """Reduce a palette to 8 bits if its 16 bits were filled from 8, in any of three usual ways."""
    high, low = np.divmod(colours, 256)
    if not high.any():
        colours = low.astype(np.uint8)
    elif not low.any() or (low == high).all():
        colours = high.astype(np.uint8)
    return colours[:, :1] if may_be_grey and _is_grey(colours) else colours


def _full_range(values: np.ndarray, bits: int) -> np.ndarray:
    """Scale samples of 1, 4 or 12 bits, for example, to the full range of their type."""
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
