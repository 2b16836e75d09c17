"""Finding image files, and decoding them with tifffile, pillow-heif or Pillow."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, format_library, reading
from deepadmm.io.images import exif, tiff
from deepadmm.io.images.colour import from_nclx, from_png
from deepadmm.io.images.stack_pages import ShapedArray
from deepadmm.io.images.stored import DEPTHS, StoredImage, from_samples
from deepadmm.io.images.tiff import Photometric, tifffile
from deepadmm.io.images.writing import FORMATS

READ_SUFFIXES = (*FORMATS, ".heic", ".heif", ".hif")
# Noise takes an image slightly outside [0, 1]. Values beyond this suggest another scale.
_SUSPICIOUS_PEAK = 4.0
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


def read_image(path: PathLike, *, allow_nan: bool = False, any_units: bool = False) -> StoredImage:
    """Read an image as upright grey or RGB. The file's content determines the format.

    Float files keep their values. Values far outside [0, 1] cause a warning, unless ``any_units``
    is set. ``allow_nan`` accepts NaN and infinity, for callers that mask such pixels.
    """
    with reading(path, "image"):
        if tiff.is_tiff(path):
            image = _read_tiff(path)
        else:
            image = _read_heic(heic) if (heic := _open_heic(path)) else _read_with_pillow(path)
    if image.depth.startswith("float"):
        finite = np.isfinite(image.pixels)
        if not allow_nan and not finite.all():
            _, row, column = np.unravel_index(finite.argmin(), finite.shape)
            raise ValueError(f"{path}: the pixel at row {row}, column {column} is NaN or infinite")
        low = image.pixels.min(where=finite, initial=np.inf)
        high = image.pixels.max(where=finite, initial=-np.inf)
        if max(-low, high) > _SUSPICIOUS_PEAK and not any_units:
            warnings.warn(
                f"{path} holds values from {low:g} to {high:g} and was not rescaled; "
                "image models expect 0 for black and 1 for white",
                stacklevel=2,
            )
    return image


def image_size(path: PathLike) -> tuple[int, int]:
    """Return the upright ``(height, width)``, reading only the header."""
    with reading(path, "image"):
        if tiff.is_tiff(path):
            with tifffile().TiffFile(path) as file:
                page = _only_page(file)
                size, orientation = (page.imagelength, page.imagewidth), tiff.orientation(page)
        elif heic := _open_heic(path):
            size, orientation = heic.size[::-1], 1
        else:
            with open_with_pillow(path) as image:
                size, orientation = image.size[::-1], exif.orientation_of(image)
    return size[::-1] if orientation >= 5 else size


def list_images(folder: PathLike, *, recursive: bool = False) -> list[Path]:
    """List the files with an image suffix in any letter case, sorted, without hidden files."""
    entries = walk_images(Path(folder), lambda _: None if recursive else "a subfolder")
    return [path for path, reason in entries if reason is None]


def walk_images(
    folder: Path, reason_to_skip: Callable[[Path], str | None]
) -> Iterator[tuple[Path, str | None]]:
    """Yield each entry with the reason why it is skipped, or with None if it is an image.

    ``reason_to_skip`` is called for each subfolder.
    """
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            yield path, "hidden"
        elif not path.is_dir():
            is_image = path.suffix.lower() in READ_SUFFIXES
            yield path, None if is_image else "not PNG, JPEG, TIFF, BMP, WebP or HEIC by its name"
        elif reason := "a link to a folder" if path.is_symlink() else reason_to_skip(path):
            yield path, reason
        else:
            yield from walk_images(path, reason_to_skip)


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


def _read_with_pillow(path: PathLike) -> StoredImage:
    with open_with_pillow(path) as image:
        image.verify()  # verifies a PNG's checksums, which decoding skips
    with open_with_pillow(path) as image:
        orientation = exif.orientation_of(image)
        profile = image.info.get("icc_profile")
        dpi = _upright_dpi(image.info.get("dpi"), orientation)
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
        colours = from_png(path) if image.format == "PNG" else None
    return from_samples(
        values, channels, orientation, profile, dpi=dpi, exif=block, colour_tags=colours
    )


def _open_heic(path: PathLike) -> Any:
    """Open a HEIC file without decoding it. Return None for any other format."""
    with open(path, "rb") as file:
        start = file.read(12)
    if start[4:8] != b"ftyp" or start[8:] not in _HEIC_BRANDS:
        return None
    if find_spec("pillow_heif") is None:
        raise FormatError("reading HEIC needs an extra: pip install 'deepadmm[heic]'")
    import pillow_heif

    heic = pillow_heif.open_heif(Path(path).read_bytes(), convert_hdr_to_8bit=False)
    limits.check_pixels(*heic.size[::-1])
    if len(heic) > 1:
        raise FormatError(f"this HEIC file holds {len(heic)} images; save each as its own file")
    return heic


def _read_heic(file: Any) -> StoredImage:
    """Decode a HEIC file. The decoder rotates the pixels, but does not update the EXIF block."""
    values, block = np.atleast_3d(np.array(file)), None
    with suppress(Exception):
        tags = Image.Exif()
        tags.load(file.info["exif"])
        orientation = tiff.valid_orientation(tags.get(ExifTags.Base.Orientation))
        block = exif.upright(file.info["exif"], orientation)
    channels, profile = 1 if values.shape[2] < 3 else 3, file.info.get("icc_profile")
    colours = None if profile else from_nclx(file.info.get("nclx_profile"))
    metadata = {"premultiplied": file.premultiplied_alpha, "exif": block, "colour_tags": colours}
    return from_samples(values, channels, 1, profile, **metadata)


def _plain_mode(image: Image.Image, profile: bytes | None) -> str:
    """Return the mode that holds the same image without a palette or a transparent colour."""
    if image.mode == "CMYK":
        return "CMYK"
    grey = image.mode in ("1", "L", "LA")
    if image.mode == "P" and not profile:
        grey = _is_grey(np.reshape(image.getpalette() or [], (-1, 3)))
    return ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")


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
    tiff.check_size(pages[0])
    return pages[0]


def _read_tiff(path: PathLike) -> StoredImage:
    with tifffile().TiffFile(path) as file:
        page = _only_page(file)
        orientation, channels = tiff.orientation(page), _tiff_channels(page)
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
            per_inch = [dots * _UNITS_PER_INCH[page.resolutionunit] for dots in page.resolution]
            dpi = _upright_dpi(per_inch, orientation)
        premultiplied = tiff.ASSOCIATED_ALPHA in page.extrasamples
    block = exif.from_tiff(path, orientation)
    return from_samples(
        values, channels, orientation, profile, premultiplied=premultiplied, dpi=dpi, exif=block
    )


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


def _upright_dpi(dpi: Any, orientation: int) -> tuple[float, float] | None:
    if dpi is None or not all(1 < float(dots) < 2**16 for dots in dpi):
        return None
    across, down = float(dpi[0]), float(dpi[1])
    return (down, across) if orientation >= 5 else (across, down)
