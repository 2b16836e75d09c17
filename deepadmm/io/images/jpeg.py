"""The exact DCT coefficients of a JPEG file, and the quantisation tables of each quality."""

import functools
import io
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np
from PIL import Image

from deepadmm.io.atomic import PathLike
from deepadmm.io.child_decoders import decode_in_child
from deepadmm.io.errors import FormatError, reading
from deepadmm.io.images.exif import orientation_of
from deepadmm.io.images.huffman import quantised_blocks
from deepadmm.io.images.reading import open_with_pillow
from deepadmm.io.images.stored import orient

ColourSpace = Literal["grey", "YCbCr", "other"]


@dataclass(frozen=True, eq=False)
class JpegComponent:
    """One colour component, as the file stores it.

    Attributes:
        coefficients: float32 ``(8 · block rows, 8 · block columns)``. Block ``(i, j)`` is at
            ``[8i : 8i + 8, 8j : 8j + 8]``, vertical frequency first. They are dequantised: the
            orthonormal DCT of ``samples − 128``, rounded to a multiple of ``table``.
        table: float32 ``(8, 8)``, the quantisation steps.
        subsampling: the (vertical, horizontal) pixels per sample; (2, 2) for 4:2:0 chroma.
    """

    coefficients: np.ndarray
    table: np.ndarray
    subsampling: tuple[int, int]


@dataclass(frozen=True, eq=False)
class JpegFile:
    """A JPEG's components. ``height`` and ``width`` are as stored, before any EXIF rotation."""

    components: tuple[JpegComponent, ...]
    height: int
    width: int
    colour_space: ColourSpace  # "other" is RGB, CMYK or YCCK
    orientation: int

    def orient(self, array: np.ndarray) -> np.ndarray:
        """Crop a decoded ``(..., ≥ height, ≥ width)`` array, and rotate it upright."""
        cropped = array[..., : self.height, : self.width]
        return np.ascontiguousarray(orient(cropped, self.orientation))


def is_jpeg(path: PathLike) -> bool:
    """Return True if the content is JPEG, whatever the file's name."""
    with open(path, "rb") as file:
        return file.read(3) == b"\xff\xd8\xff"


def jpeg_colour_space(path: PathLike) -> ColourSpace:
    """Return the colour space, reading only the header."""
    with reading(path, "JPEG file"), open_with_pillow(path) as image:
        return _colour_space(image)


def jpeg_quality(path: PathLike) -> int:
    """Return the quality on libjpeg's scale whose luminance steps are closest to the file's."""
    with reading(path, "JPEG file"), _open_jpeg(path) as image:
        steps = np.log(np.maximum(image.quantization[image.layer[0][3]], 1)).mean()
    return min(range(100, 0, -1), key=lambda q: abs(np.log(standard_table(q)).mean() - steps))


def read_jpeg(path: PathLike) -> JpegFile:
    """Read a baseline or progressive file, at any chroma subsampling."""
    with reading(path, "JPEG file"):
        with _open_jpeg(path) as image:
            header = image.height, image.width, _colour_space(image), orientation_of(image)
            data = _without_metadata(Path(path).read_bytes(), image)
            image.draft(None, (1, 1))
            image.load()  # decoding at an eighth of the size is a quick test for truncation
        stored = _quantised_blocks(data)
        sampling, tables = stored["sampling"], stored["tables"].astype(np.float32)
        factors, remainders = np.divmod(sampling.max(axis=0), sampling)
        if remainders.any() or not tables.all():
            raise FormatError("the sampling factors or quantisation tables are not valid")
        components = tuple(
            JpegComponent(_dequantise(stored[str(i)], tables[i]), tables[i], (down, across))
            for i, (down, across) in enumerate(factors.tolist())
        )
    return JpegFile(components, *header)


def _open_jpeg(path: PathLike) -> Any:
    if not is_jpeg(path):
        raise FormatError("this is not a JPEG file")
    return open_with_pillow(path)


def _colour_space(image: Any) -> ColourSpace:
    """Apply libjpeg's rule: use the JFIF marker, else Adobe's marker, else the component IDs."""
    if image.mode != "RGB":
        return "grey" if image.mode == "L" else "other"
    if "jfif" in image.info:
        return "YCbCr"
    if "adobe_transform" in image.info:
        return "YCbCr" if image.info["adobe_transform"] else "other"
    return "other" if bytes(layer[0] for layer in image.layer) == b"RGB" else "YCbCr"


def _without_metadata(data: bytes, image: Any) -> bytes:
    """Remove the metadata segments, because jpeglib has room for 50 and phones write more."""
    kept, start = [], 0
    for name, payload in image.applist:
        marker = 0xFE if name == "COM" else 0xE0 + int(name.removeprefix("APP"))
        segment = bytes([0xFF, marker]) + (len(payload) + 2).to_bytes(2, "big") + payload
        position = data.index(segment, start)
        kept.append(data[start:position])
        start = position + len(segment)
    return b"".join([*kept, data[start:]])


def _quantised_blocks(data: bytes) -> Mapping[str, np.ndarray]:
    if find_spec("jpeglib") is None:
        return quantised_blocks(data)
    with tempfile.TemporaryFile() as file:
        file.write(data)
        stored, printed = decode_in_child(file, "jpeg")
    if damage := next(filter(_reports_damage, printed), None):
        raise FormatError(f"this JPEG file is truncated or damaged ({damage})")
    return stored


def _reports_damage(warning: str) -> bool:
    # jpeglib exposes no warning codes, so only libjpeg's text tells damage from a harmless quirk.
    # Some cameras leave up to nine spare bytes before a marker. More of them indicate damage.
    is_harmless = re.match(r"Corrupt JPEG data: \d extraneous bytes", warning)
    return warning.startswith(("Corrupt", "Premature", "Inconsistent")) and not is_harmless


def _dequantise(blocks: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Convert ``(rows, columns, 8, 8)`` integers to a plane of coefficients."""
    rows, columns = blocks.shape[:2]
    plane = np.multiply(blocks.swapaxes(1, 2), table[:, None, :], dtype=np.float32, order="C")
    return plane.reshape(8 * rows, 8 * columns)


@functools.cache
def standard_table(quality: int) -> np.ndarray:
    """Return the (8, 8) luminance steps that libjpeg writes for a baseline JPEG of this quality."""
    if not 1 <= quality <= 100:
        raise ValueError(f"quality must be from 1 to 100, got {quality}")
    encoded = io.BytesIO()
    Image.new("L", (8, 8)).save(encoded, "JPEG", quality=quality)
    with Image.open(encoded) as image:
        return np.array(image.quantization[0], np.float32).reshape(8, 8)  # type: ignore[attr-defined]
