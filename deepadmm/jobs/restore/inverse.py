"""Deblurring, inpainting and enlarging in tiles, for ``--blur``, ``--mask`` and ``--scale``."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging import ImageModel
from deepadmm.imaging.holes import deep_holes, harmonic_fill, smooth_fill
from deepadmm.imaging.padding import reflect
from deepadmm.io.images import StoredImage
from deepadmm.io.limits import MAX_PIXELS
from deepadmm.jobs.measurement_files import read_kernel
from deepadmm.jobs.restore.kernel_checks import centred_kernel, has_background
from deepadmm.jobs.restore.pipeline import Pipeline
from deepadmm.jobs.restore.report import Report
from deepadmm.measurements import Blur, Downsample, Mask, Measurement
from deepadmm.measurements.kernels import bicubic_kernel, gaussian_kernel
from deepadmm.utils.checks import require_finite

FLAGS: dict[type[Measurement], str] = {Blur: "--blur", Mask: "--mask", Downsample: "--scale"}
_TILE = 384
# This many pixels of the small image are mirrored, so that the wrap-around misses the picture.
_MIRRORED = 8
_MAX_SCALE, _LEARNED_SCALE, _WIDEST_GAUSSIAN = 16, 4, 100.0


class KnownDegradation(NamedTuple):
    """A ``kernel`` (rows, columns) that sums to 1, a ``scale``, both of those, or a ``mask``."""

    kernel: Tensor | None = None
    mask: Tensor | None = None
    scale: int = 1

    @classmethod
    def from_flags(cls, blur: str | None, mask: Tensor | None, scale: int | None) -> Self:
        if mask is not None and (blur is not None or scale is not None):
            raise ValueError("--mask does not go with --blur or --scale: fill the holes in first")
        if scale is not None and not 2 <= scale <= _MAX_SCALE:
            raise ValueError(f"--scale must be from 2 to {_MAX_SCALE}, got {scale}")
        if mask is not None and mask.all():
            warnings.warn("the mask marks no pixel as missing (black)", stacklevel=1)
        if scale is not None and scale > _LEARNED_SCALE:
            warnings.warn(f"the model was trained on scales up to {_LEARNED_SCALE}", stacklevel=1)
        return cls(None if blur is None else read_blur(blur, scale or 1), mask, scale or 1)

    @property
    def kind(self) -> type[Measurement]:
        return Mask if self.mask is not None else Blur if self.scale == 1 else Downsample

    def check_size(self, height: int, width: int) -> None:
        """Raise unless the degradation fits an image of this size."""
        if self.mask is not None and self.mask.shape[2:] != (height, width):
            rows, columns = self.mask.shape[2:]
            raise ValueError(f"the mask is {columns}×{rows}, and the image {width}×{height}")
        height, width = self.scale * height, self.scale * width
        if height * width > MAX_PIXELS:
            raise ValueError(f"{width}×{height} pixels is over the limit of {MAX_PIXELS:,} pixels")
        rows, columns = (1, 1) if self.kernel is None else self.kernel.shape
        if rows > height or columns > width:
            raise ValueError(
                f"the kernel, {columns}×{rows}, is larger than the image, {width}×{height}"
            )

    def output_template(self, image: StoredImage) -> StoredImage:
        """Return ``image`` with the size, alpha and resolution that the output will have."""
        self.check_size(*image.pixels.shape[1:])
        if self.mask is not None and image.alpha is not None:
            plane, known = torch.from_numpy(image.alpha)[None, None], self.mask.float()
            return dataclasses.replace(image, alpha=smooth_fill(plane * known, known)[0, 0].numpy())
        if self.scale == 1:
            return image
        alpha = None
        if image.alpha is not None:
            plane = torch.from_numpy(image.alpha)[None, None]
            alpha = F.interpolate(plane, scale_factor=self.scale, mode="bilinear")[0, 0].numpy()
        channels, *size = image.pixels.shape
        pixels = torch.zeros(()).expand(channels, *(self.scale * n for n in size)).numpy()
        dpi = image.dpi and (self.scale * image.dpi[0], self.scale * image.dpi[1])
        return dataclasses.replace(image, pixels=pixels, alpha=alpha, dpi=dpi)


def read_blur(given: str, scale: int = 1) -> Tensor:
    """Read a kernel from an array or an image. A number gives a Gaussian of that width."""
    path = Path(given)
    try:
        width = None if path.exists() else float(given)
    except ValueError:
        width = None
    if width is not None:
        if not 0 < width <= _WIDEST_GAUSSIAN:
            raise ValueError(
                f"a Gaussian's width must be in (0, {_WIDEST_GAUSSIAN:g}], not {given}"
            )
        # An even scale's samples lie between pixels, and so must the Gaussian's centre.
        return gaussian_kernel(max(width, 0.1), 2 * math.ceil(3 * width) + 2 - scale % 2)
    kernel = read_kernel(path)
    if kernel.ndim != 2 or kernel.is_complex():
        found = f"{kernel.dtype} {tuple(kernel.shape)}"
        raise ValueError(f"{path}: a kernel must be a real matrix, not {found}")
    require_finite(str(path), kernel)
    if not kernel.double().sum() > 1e-6 * kernel.double().abs().sum():
        raise ValueError(f"{path}: a blur kernel must have a positive sum")
    kernel = centred_kernel((kernel.double() / kernel.double().sum()).float(), path)
    if has_background(kernel):
        warnings.warn(
            f"{path} has a bright background, which counts as blur. A kernel must be zero away "
            "from its trace, so subtract any offset, or invert a kernel that is drawn in black.",
            stacklevel=1,
        )
    return kernel


def is_inpainter(model: ImageModel) -> bool:
    """Return True if the model takes only masks. Such a model fills large holes by itself."""
    return model.measurements == (Mask,)


def inpaint(
    pipeline: Pipeline, model: ImageModel, pixels: Tensor, mask: Tensor, sigma: float | None
) -> tuple[Tensor, Report]:
    KnownDegradation(mask=mask).check_size(*pixels.shape[2:])

    def fill(tile: Tensor, known: Tensor) -> Tensor:
        return model.restore(tile, Mask(known), sigma if model.takes_sigma else None)

    filled = pipeline.tiled(fill, pixels, mask, overlap=model.overlap)
    return filled, Report("missing pixels filled in", sigma or None)


def invert(
    pipeline: Pipeline,
    model: ImageModel,
    pixels: Tensor,
    degradation: KnownDegradation,
    sigma: float | None,
    min_sigma: float = 0.0,
) -> tuple[Tensor, Report]:
    """Restore (1, channels, H, W). If ``sigma`` is None, it is estimated, from ``min_sigma`` up."""
    kernel, mask, scale = degradation
    if mask is not None:
        # A smooth guess counts as known deep inside large holes, so that the tiles agree there.
        if (deep := deep_holes(mask.float())).any():
            guess = harmonic_fill(pixels.where(mask, 0), mask.to(pixels))
            pixels, mask = pixels.where(mask, guess), mask | deep
        return inpaint(pipeline, model, pixels, mask, sigma or 0.0)

    steps = ["deblurred"] * (kernel is not None) + [f"enlarged {scale} times"] * (scale > 1)
    kernel = bicubic_kernel(scale) if kernel is None else kernel
    measurement = Blur(kernel, "valid") if scale == 1 else Downsample(scale, kernel)
    if sigma is None and model.takes_sigma:
        sigma = max(float(model.estimate(pixels, measurement)), min_sigma)
    margin = 0 if scale == 1 else max(_MIRRORED, math.ceil(max(kernel.shape) / scale / 2))
    top, left = (taps // 2 if scale == 1 else scale * margin for taps in kernel.shape)

    def sharpen(tile: Tensor) -> Tensor:
        data = reflect(tile, margin, 1)
        whole = model.restore(data, measurement, sigma if model.takes_sigma else None)
        return whole[..., top : top + scale * tile.shape[2], left : left + scale * tile.shape[3]]

    overlap = 8 * math.ceil((model.overlap + max(kernel.shape) // 2) / scale / 8)
    tile = 8 * max(_TILE // scale // 8, overlap // 2)
    restored = pipeline.tiled(sharpen, pixels, tile=tile, overlap=overlap, scale=scale)
    return restored, Report(" and ".join(steps), sigma or None)
