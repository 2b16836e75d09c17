"""Writing an image without losing its bit depth, alpha channel, profile or EXIF data."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image, PngImagePlugin

from deepadmm.io.atomic import PathLike, atomic_write
from deepadmm.io.errors import format_library, naming
from deepadmm.io.images import exif
from deepadmm.io.images.colour import ColourTags, convert_cmyk, profile_for
from deepadmm.io.images.stored import DEPTHS, StoredImage
from deepadmm.io.images.tiff import tifffile


class _Format(NamedTuple):
    """What a file format can hold."""

    name: str
    depths: tuple[str, ...]
    alpha: bool
    cmyk: bool
    profiled_channels: tuple[int, ...]
    longest_side: int = 2**31 - 1
    exif_bytes: int = 2**31 - 1


_JPEG = _Format("JPEG", ("uint8",), False, True, (1, 3), longest_side=65500, exif_bytes=65527)
_TIFF = _Format("TIFF", DEPTHS, True, True, (1, 3))
FORMATS = {
    ".png": _Format("PNG", ("uint8", "uint16"), True, False, (1, 3)),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".jpe": _JPEG,
    ".jfif": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".bmp": _Format("BMP", ("uint8",), False, False, (), exif_bytes=0),
    ".webp": _Format("WebP", ("uint8",), True, False, (3,), longest_side=16383),
}
# These options keep the encoder from adding artefacts to a restored image.
_PILLOW_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 98, "subsampling": 0},
    "WebP": {"lossless": True, "exact": True, "quality": 25, "method": 1},
    "PNG": {"compress_level": 4},
}
_PNG_16_BIT_LIBRARY = "imagecodecs", "a PNG file with 16 bits"
_PNG_HEADER_BYTES = 33
_STRIP_PIXELS = 2**20


def check_writable(path: PathLike, image: StoredImage) -> None:
    """Reject a format that cannot hold the image's size, depth, alpha channel or profile."""
    kind = FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(f"{path}: images are written as .png, .jpg, .tif, .bmp or .webp")
    channels, *size = image.pixels.shape
    if image.depth not in kind.depths:
        lost = f"{image.depth} samples"
    elif not kind.alpha and image.alpha is not None and image.alpha.min() < 1:
        lost = "transparency"
    elif channels not in kind.profiled_channels and profile_for(image.profile, channels):
        lost = "colour profile"
    elif max(size) > kind.longest_side:
        lost = f"side of {max(size)} pixels"
    else:
        with naming(path):  # a missing package is reported before any work
            if kind is _TIFF:
                tifffile()
            elif image.depth == "uint16":
                format_library(*_PNG_16_BIT_LIBRARY)
        return
    instead = ".png or .tif" if image.depth in FORMATS[".png"].depths else ".tif"
    raise ValueError(f"{path}: {kind.name} cannot keep this image's {lost}; write {instead}")


def write_image(path: PathLike, image: StoredImage) -> None:
    """Write an image atomically, in the format that the suffix names.

    Integer samples are rounded and clipped, and float samples are not. An image that was read from
    CMYK with a profile is converted back to CMYK in TIFF and JPEG, and stays sRGB in other formats.
    """
    check_writable(path, image)
    kind = FORMATS[Path(path).suffix.lower()]
    channels = len(image.pixels)
    planes = [*image.pixels]
    if image.alpha is not None and kind.alpha:
        planes.append(image.alpha)
    samples = _interleave(planes, np.dtype(image.depth), path)
    profile = profile_for(image.profile, channels)
    if image.ink_profile and kind.cmyk and channels == 3:
        profile, channels = image.ink_profile, 4
        samples = np.dstack([convert_cmyk(samples[..., :3], profile), samples[..., 3:]])
    if image.colour_tags and not profile:
        profile = _profile_from_tags(image.colour_tags, kind, channels, path)
    block = image.exif
    if block and len(block) > kind.exif_bytes:
        warnings.warn(f"{path}: {kind.name} has no room for the EXIF data; use PNG", stacklevel=1)
        block = None
    # Encoders report a full disk poorly, or not at all, so they write to memory.
    encoded = io.BytesIO()
    chunks = dict(image.colour_tags.chunks) if image.colour_tags and kind.name == "PNG" else {}
    if kind is _TIFF:
        _encode_tiff(encoded, samples, channels, iccprofile=profile, resolution=image.dpi)
        if block:
            try:
                exif.add_to_tiff(encoded, block)
            except Exception:  # the header is changed last, so the image is still intact
                warnings.warn(f"{path}: the EXIF data is damaged, and was left out", stacklevel=1)
    elif image.depth == "uint16":  # Pillow lacks 16-bit colour
        encoded.write(format_library(*_PNG_16_BIT_LIBRARY).png_encode(samples, level=4))
        chunks.update(_png_metadata(profile, image.dpi, block))
    else:
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[channels] + "A" * (samples.shape[2] - channels)
        pillow = Image.frombytes(mode, (samples.shape[1], samples.shape[0]), samples.data)
        options = _PILLOW_OPTIONS.get(kind.name, {}) | ({"dpi": image.dpi} if image.dpi else {})
        options |= {"exif": exif.PREFIX + block} if block else {}
        pillow.save(encoded, kind.name, icc_profile=profile, **options)
    content = encoded.getbuffer()
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        file.write(content[:_PNG_HEADER_BYTES])
        for name, data in chunks.items():
            PngImagePlugin.putchunk(file, name, data)
        file.write(content[_PNG_HEADER_BYTES:])


def _profile_from_tags(
    tags: ColourTags, kind: _Format, channels: int, path: PathLike
) -> bytes | None:
    """Build a profile from colour tags. PNG needs one only for viewers that ignore cICP."""
    if kind.name == "PNG":
        is_useful = b"cICP" in tags.chunks and find_spec("imagecodecs")
        return tags.profile(channels) if is_useful else None
    profile = None
    if kind.profiled_channels:
        profile = tags.profile(channels if channels in kind.profiled_channels else 3)
    if profile is None:
        warnings.warn(
            f"{path}: {kind.name} cannot keep this image's colour space, {tags.name}, and has no "
            "profile for it, so viewers will show wrong colours; write .png",
            stacklevel=1,
        )
    return profile


def _interleave(planes: list[np.ndarray], depth: np.dtype, path: PathLike) -> np.ndarray:
    """Stack planes as ``(H, W, planes)`` of type ``depth``. Strips avoid a full float copy."""
    height, width = planes[0].shape
    samples = np.empty((height, width, len(planes)), depth)
    rows = max(1, _STRIP_PIXELS // width)
    for channel, plane in enumerate(planes):
        for top in range(0, height, rows):
            strip = plane[top : top + rows]
            if depth.kind != "f":
                if not np.isfinite(strip).all():
                    raise ValueError(f"{path}: the image to be written holds NaN or infinity")
                bounds = np.iinfo(depth)
                scaled = np.multiply(strip, bounds.max, dtype=np.float32)
                strip = scaled.round().clip(bounds.min, bounds.max)
            samples[top : top + rows, :, channel] = strip
    return samples


def _encode_tiff(file: IO[bytes], samples: np.ndarray, channels: int, **tags: Any) -> None:
    single = samples.shape[2] == 1
    tifffile().imwrite(
        file,
        samples[..., 0] if single else samples,
        photometric={1: "minisblack", 3: "rgb", 4: "separated"}[channels],
        planarconfig=None if single else "contig",
        extrasamples=["unassalpha"] if samples.shape[2] > channels else None,
        compression="zlib",
        predictor=samples.dtype.kind == "u",
        metadata=None,
        **tags,
    )


def _png_metadata(
    profile: bytes | None, dpi: tuple[float, float] | None, block: bytes | None
) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and content of each chunk."""
    if profile:
        yield b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile)
    if dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dots / 0.0254) for dots in dpi), 1)
    if block:
        yield b"eXIf", block
