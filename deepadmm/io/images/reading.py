"""Finding image files, and reading them as float pixels."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import reading
from deepadmm.io.images.decoders import Samples, read_header, read_samples
from deepadmm.io.images.profiles import cmyk_to_srgb, is_reversible, profile_for, srgb_profile
from deepadmm.io.images.stored import StoredImage, orient
from deepadmm.io.images.writing import FORMATS

READ_SUFFIXES = (*FORMATS, ".heic", ".heif", ".hif")
# Noise takes an image slightly outside [0, 1]. Values beyond this suggest another scale.
_SUSPICIOUS_PEAK = 4.0


def read_image(path: PathLike, *, allow_nan: bool = False, any_units: bool = False) -> StoredImage:
    """Read an image as upright grey or RGB. The file's content determines the format.

    Float files keep their values. Values far outside [0, 1] cause a warning, unless ``any_units``
    is set. ``allow_nan`` accepts NaN and infinity, for callers that mask such pixels.
    """
    with reading(path, "image"):
        image = _to_image(read_samples(path))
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
        height, width, orientation = read_header(path)
    return (width, height) if orientation >= 5 else (height, width)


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


def _to_image(samples: Samples) -> StoredImage:
    colours = samples.values[..., : samples.channels]
    profile, ink_profile = profile_for(samples.profile, samples.channels), None
    if samples.channels == 4 and profile:
        colours = cmyk_to_srgb(colours, profile)
        profile, ink_profile = srgb_profile(), profile if is_reversible(profile) else None
    pixels = _to_planes(colours, samples.orientation)
    alpha = None
    if samples.values.shape[2] > samples.channels:
        alpha = _to_planes(samples.values[..., -1:], samples.orientation)[0]
        if samples.premultiplied:
            np.divide(pixels, alpha, out=pixels, where=alpha > 0)
    if len(pixels) == 4:  # CMYK without a profile: R = (1 − C)(1 − K), and so on
        np.subtract(1, pixels, out=pixels)
        pixels[:3] *= pixels[3]
        pixels = pixels[:3]
    dpi = samples.dpi
    if dpi and samples.orientation >= 5:
        dpi = dpi[1], dpi[0]
    depth = samples.values.dtype.name
    return StoredImage(
        pixels, alpha, depth, profile, ink_profile, dpi, samples.exif, samples.colour_tags
    )


def _to_planes(values: np.ndarray, orientation: int) -> np.ndarray:
    """Convert ``(H, W, C)`` to upright float32 ``(C, H, W)`` with a single allocation."""
    planes = orient(np.moveaxis(values, -1, 0), orientation).astype(np.float32, order="C")
    if values.dtype.kind != "f":
        planes /= np.iinfo(values.dtype).max
    return planes
