"""The steps that ``restore`` applies to a JPEG file, chosen by its quality and its noise."""

import functools
import warnings
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging import ImageModel
from deepadmm.imaging.colour import from_ycbcr
from deepadmm.io.errors import naming
from deepadmm.io.images.jpeg import JpegFile, is_jpeg, jpeg_colour_space, jpeg_quality, read_jpeg
from deepadmm.jobs.restore.pipeline import MIN_NOISE, Pipeline
from deepadmm.jobs.restore.report import Report, deblocking_report
from deepadmm.measurements import Jpeg
from deepadmm.measurements.jpeg import BLOCK, LEVEL_SHIFT

# From the first quality up, blocks are fainter than rounding. Below the second, they hide noise.
_FLAWLESS_QUALITY, _BLOCKY_QUALITY = 95, 50
_NOISY_ISO = 800
_TOO_FINE = "JPEG quality {} is too high for the JPEG model to help"
_NOT_YCBCR = "is a CMYK or RGB-coded JPEG, which the JPEG model does not take"


def has_artefacts(source: Path) -> bool:
    """Return True if the file is a JPEG that the pretrained model improves."""
    is_supported = is_jpeg(source) and jpeg_colour_space(source) != "other"
    return is_supported and jpeg_quality(source) < _FLAWLESS_QUALITY


def deblock(
    pipeline: Pipeline, source: Path, pixels: Tensor, name: str = "jpeg"
) -> tuple[Tensor, Report]:
    """Run the named JPEG model. ``pixels`` holds the file as an ordinary decoder gives it."""
    if name == "jpeg" and (quality := jpeg_quality(source)) >= _FLAWLESS_QUALITY:
        return pixels, Report.unchanged(_TOO_FINE.format(quality))
    jpeg = read_jpeg(source)
    if jpeg.colour_space == "other":
        raise ValueError(f"{source} {_NOT_YCBCR}")
    with naming(source):
        restored = remove_artefacts(pipeline, pipeline.model(name), jpeg)
    report = deblocking_report(pixels, restored, min(pipeline.strength, 1))
    return pipeline.blend(pixels, restored), report


def restore_blind(
    pipeline: Pipeline, source: Path, pixels: Tensor, iso: int
) -> tuple[Tensor, Report]:
    """Remove strong blocks before looking for noise, and faint blocks only if none is found."""
    quality, is_supported = jpeg_quality(source), jpeg_colour_space(source) != "other"
    if not is_supported and quality < _FLAWLESS_QUALITY:
        warnings.warn(f"{source} {_NOT_YCBCR}: it can only be denoised", stacklevel=1)
    if is_supported and quality < _BLOCKY_QUALITY:
        deblocked, first = deblock(pipeline, source, pixels)
        denoised, report = _denoise(pipeline, source, deblocked, iso)
        return denoised, first if report.is_unchanged else report.after(first)
    denoised, report = _denoise(pipeline, source, pixels, iso)
    if report.is_unchanged and quality >= _FLAWLESS_QUALITY:
        return pixels, report.after(Report(_TOO_FINE.format(quality)))
    if report.is_unchanged and is_supported:
        return deblock(pipeline, source, pixels)
    return denoised, report


def remove_artefacts(pipeline: Pipeline, model: ImageModel, jpeg: JpegFile) -> Tensor:
    """Restore each component at its own resolution, and return grey or RGB (1, channels, H, W).

    A strength above 1 multiplies the quantisation steps, which lets the result move further.
    """
    planes = []
    for component in jpeg.components:
        table = pipeline.boost / 255 * torch.from_numpy(component.table)
        coefficients = torch.from_numpy(component.coefficients)[None, None]
        restore = functools.partial(_restore_tile, model, table)
        plane = pipeline.tiled(restore, coefficients, overlap=model.overlap)
        if component.subsampling != (1, 1):
            plane = F.interpolate(plane, scale_factor=component.subsampling, mode="bilinear")
        planes.append(plane[..., : jpeg.height, : jpeg.width])
    pixels = planes[0] if len(planes) == 1 else from_ycbcr(*planes)
    return torch.from_numpy(jpeg.orient(pixels.numpy()))


def _restore_tile(model: ImageModel, table: Tensor, coefficients: Tensor) -> Tensor:
    data = coefficients / 255
    data[..., ::BLOCK, ::BLOCK] += BLOCK * LEVEL_SHIFT  # the encoder subtracted this from each mean
    return model.restore(data, Jpeg(table))


def _denoise(pipeline: Pipeline, source: Path, pixels: Tensor, iso: int) -> tuple[Tensor, Report]:
    """Demand more evidence of noise, since mistaking texture for it would skip the JPEG model."""
    if min(pixels.shape[2:]) < 16:
        return pixels, Report.unchanged("too small to judge its noise")
    wary = iso < _NOISY_ISO
    with naming(source):
        return pipeline.denoise_blind(pixels, (1 + wary) * MIN_NOISE, wary=wary, compressed=True)
