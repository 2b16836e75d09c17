"""A photograph's blur, holes or small size, as ``restore`` is told of them, undone in tiles."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging import Reconstructor
from deepadmm.imaging.holes import depths, filled, spread
from deepadmm.imaging.padding import reflect
from deepadmm.io.images import StoredImage
from deepadmm.io.limits import MAX_PIXELS
from deepadmm.jobs.measurement_files import read_kernel
from deepadmm.jobs.restore.kernel_checks import centred_kernel, has_background
from deepadmm.measurements import Blur, Downsample, Mask
from deepadmm.measurements.kernels import bicubic_kernel, gaussian_kernel
from deepadmm.utils.checks import require_finite

_OVERLAP, _TILE = 32, 384
# In pixels of the small image: the wrap-around of a reduction must not reach the picture.
_MIRRORED = 8
_MOST_SCALE, _LEARNED_SCALE, _WIDEST_GAUSSIAN = 16, 4, 100.0


class Damage(NamedTuple):
    """A ``kernel`` (rows, columns) with a sum of 1, a ``scale``, both, or else a ``mask``."""

    kernel: Tensor | None = None
    mask: Tensor | None = None
    scale: int = 1

    @classmethod
    def of(cls, blur: str | None, mask: Tensor | None, scale: int | None) -> "Damage":
        if mask is not None and (blur is not None or scale is not None):
            raise ValueError("--mask does not go with --blur or --scale: fill the holes in first")
        if scale is not None and not 2 <= scale <= _MOST_SCALE:
            raise ValueError(f"--scale must be from 2 to {_MOST_SCALE}, got {scale}")
        if mask is not None and mask.all():
            warnings.warn("the mask marks no pixel as missing: those must be black", stacklevel=1)
        if scale is not None and scale > _LEARNED_SCALE:
            warnings.warn(f"the model has seen scales up to {_LEARNED_SCALE} only", stacklevel=1)
        return cls(None if blur is None else read_blur(blur, scale or 1), mask, scale or 1)

    @property
    def undone(self) -> str:
        if self.mask is not None:
            return "missing pixels filled in"
        deblurred = [] if self.kernel is None else ["deblurred"]
        return " and ".join(deblurred + [f"enlarged {self.scale} times"] * (self.scale > 1))

    def check(self, height: int, width: int) -> None:
        """Raise unless it fits an image of this size."""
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

    def blank(self, image: StoredImage) -> StoredImage:
        """``image`` at the size that it will have, with its alpha and resolution to match."""
        self.check(*image.pixels.shape[1:])
        if self.mask is not None and image.alpha is not None:
            plane, known = torch.from_numpy(image.alpha)[None, None], self.mask.float()
            return dataclasses.replace(image, alpha=filled(plane * known, known)[0, 0].numpy())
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
    """The kernel in an array or an image, or a Gaussian of this standard deviation in pixels."""
    path = Path(given)
    if not path.exists() and (width := _number(given)) is not None:
        if not 0 < width <= _WIDEST_GAUSSIAN:
            raise ValueError(
                f"a Gaussian's width must be above 0, up to {_WIDEST_GAUSSIAN:g}: {given}"
            )
        # An even scale's samples lie between pixels, and so must the Gaussian's centre.
        return gaussian_kernel(max(width, 0.1), 2 * math.ceil(3 * width) + 2 - scale % 2)
    kernel = read_kernel(path)
    if kernel.ndim != 2 or kernel.is_complex():
        raise ValueError(
            f"{path}: a kernel is a real matrix, not {kernel.dtype} {tuple(kernel.shape)}"
        )
    require_finite(str(path), kernel)
    if not kernel.double().sum() > 1e-6 * kernel.double().abs().sum():
        raise ValueError(f"{path}: a blur's kernel has a positive sum, and this one's is not")
    kernel = centred_kernel((kernel.double() / kernel.double().sum()).float(), path)
    if has_background(kernel):
        warnings.warn(
            f"{path} has a bright background, which counts as blur: a kernel is zero around its "
            "trace, so subtract any offset, or invert one that is drawn in black",
            stacklevel=1,
        )
    return kernel


def undo(
    model: Reconstructor,
    pixels: Tensor,
    damage: Damage,
    sigma: float | None,
    tiled: Callable[..., Tensor],
    least: float = 0.0,
) -> tuple[Tensor, float]:
    """The restored (1, channels, H, W), and the noise level that the model was told."""
    damage.check(*pixels.shape[2:])
    kernel, mask, scale = damage
    if mask is not None:
        level, (pixels, mask) = sigma or 0.0, _anchored(pixels, mask)
        return tiled(lambda tile, known: model(tile, Mask(known), level), pixels, mask), level

    kernel = bicubic_kernel(scale) if kernel is None else kernel
    measurement = Blur(kernel, "valid") if scale == 1 else Downsample(scale, kernel)
    level = max(float(model.estimate(pixels, measurement)), least) if sigma is None else sigma
    margin = 0 if scale == 1 else max(_MIRRORED, math.ceil(max(kernel.shape) / scale / 2))
    top, left = (taps // 2 if scale == 1 else scale * margin for taps in kernel.shape)

    def sharpen(tile: Tensor) -> Tensor:
        whole: Tensor = model(reflect(tile, margin, 1), measurement, level)
        return whole[..., top : top + scale * tile.shape[2], left : left + scale * tile.shape[3]]

    overlap = 8 * math.ceil((_OVERLAP + max(kernel.shape) // 2) / scale / 8)
    tile = 8 * max(_TILE // scale // 8, overlap // 2)
    return tiled(sharpen, pixels, tile=tile, overlap=overlap, scale=scale), level


def _anchored(pixels: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The depths of large holes count as known, with a smooth guess, so that tiles agree there."""
    if not (deep := depths(mask.float())).any():
        return pixels, mask
    return pixels.where(mask, spread(pixels.where(mask, 0), mask.to(pixels))), mask | deep


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
