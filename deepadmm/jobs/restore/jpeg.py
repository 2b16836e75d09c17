"""What a JPEG file gets, by its quality and its noise."""

import warnings
from pathlib import Path

from torch import Tensor

from deepadmm.io.errors import naming
from deepadmm.io.images.jpeg import is_jpeg, jpeg_colour_space, jpeg_quality, read_jpeg
from deepadmm.jobs.restore.pipeline import FAINTEST, UNCHANGED, Treated, Treatment

# From this quality on, blocks are fainter than rounding. Below that, they hide the noise.
_FLAWLESS_QUALITY, _BLOCKY_QUALITY = 95, 50
_NOISY_ISO = 800
_TOO_FINE = "is too high for the JPEG model to help"
_NOT_YCBCR = "is a CMYK or RGB-coded JPEG, which the JPEG model does not take"


def has_artefacts(source: Path) -> bool:
    """Whether it is a JPEG that the pretrained model improves."""
    takes_model = is_jpeg(source) and jpeg_colour_space(source) != "other"
    return takes_model and jpeg_quality(source) < _FLAWLESS_QUALITY


def as_told(treatment: Treatment, source: Path, pixels: Tensor, name: str) -> Treated:
    if name == "jpeg" and (quality := jpeg_quality(source)) >= _FLAWLESS_QUALITY:
        return Treated(pixels, f"JPEG quality {quality} {_TOO_FINE}; {UNCHANGED}")
    return _deblocked(treatment, source, pixels, name)


def _deblocked(treatment: Treatment, source: Path, pixels: Tensor, name: str) -> Treated:
    jpeg = read_jpeg(source)
    if jpeg.colour_space == "other":
        raise ValueError(f"{source} {_NOT_YCBCR}")
    with naming(source):
        return treatment.deblock(pixels, name, jpeg)


def as_found(treatment: Treatment, source: Path, pixels: Tensor, iso: int) -> Treated:
    """Noise is looked for before faint blocks are removed, and after strong ones are."""
    quality, takes_model = jpeg_quality(source), jpeg_colour_space(source) != "other"
    if not takes_model and quality < _FLAWLESS_QUALITY:
        warnings.warn(f"{source} {_NOT_YCBCR}: it can only be denoised", stacklevel=1)
    if takes_model and quality < _BLOCKY_QUALITY:
        smooth = _deblocked(treatment, source, pixels, "jpeg")
        again = _blind(treatment, source, smooth.pixels, iso)
        both = again._replace(done=f"{smooth.done}; {again.done}")
        return smooth if again.sigma is None else both
    treated = _blind(treatment, source, pixels, iso)
    if treated.sigma is None and quality >= _FLAWLESS_QUALITY:
        return Treated(pixels, f"JPEG quality {quality} {_TOO_FINE}; {treated.done}")
    if treated.sigma is None and takes_model:
        return _deblocked(treatment, source, pixels, "jpeg")
    return treated


def _blind(treatment: Treatment, source: Path, pixels: Tensor, iso: int) -> Treated:
    """A JPEG has a model of its own to lose if its texture is taken for noise."""
    if min(pixels.shape[2:]) < 16:
        return Treated(pixels, f"too small to judge its noise; {UNCHANGED}")
    wary = iso < _NOISY_ISO
    with naming(source):
        return treatment.blind(pixels, (1 + wary) * FAINTEST, wary=wary, compressed=True)
