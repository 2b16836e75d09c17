"""Padding and mean removal, which prepare images for circular convolutions."""

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.utils.fourier import has_large_factor

_WINDOW = 25


def reflect(images: Tensor, margin: int, multiple: int) -> Tensor:
    """Mirror ``margin`` pixels onto each side, and more at the end to reach a ``multiple``.

    The margin may be larger than the image. If it is not zero, the padded size also suits FFTs.
    """
    for axis in (-2, -1):
        size = images.shape[axis]
        end = size + -size % multiple
        if margin:
            end = _fast_length(size + 2 * margin, multiple) - margin
        if margin or end > size:
            images = _mirrored(images, axis, margin, end - size)
    return images


def _mirrored(images: Tensor, axis: int, before: int, after: int) -> Tensor:
    size = images.shape[axis]
    if not images.is_cpu and max(before, after) <= size:  # This form launches fewer kernels.
        first, last = images.narrow(axis, 0, before), images.narrow(axis, size - after, after)
        return torch.cat([first.flip(axis), images, last.flip(axis)], axis)
    index = torch.arange(-before, size + after, device=images.device) % (2 * size)
    return images.index_select(axis, torch.minimum(index, 2 * size - 1 - index))


def _fast_length(size: int, multiple: int) -> int:
    """Round ``size`` up to ``multiple`` times a product of small primes, where FFTs are fast."""
    count = -(-size // multiple)
    while has_large_factor(count, 13):
        count += 1
    return count * multiple


def local_mean(images: Tensor) -> Tensor:
    """Return the mean over a 25×25 window. Subtract it to get the detail that codes describe."""
    if not images.is_cpu:  # A GPU is slow at running sums, and PyTorch 2.11 cannot compile them.
        planes, half = images.reshape(-1, 1, *images.shape[-2:]), _WINDOW // 2
        for window, padding in (((_WINDOW, 1), (half, 0)), ((1, _WINDOW), (0, half))):
            planes = F.avg_pool2d(planes, window, 1, padding, count_include_pad=False)
        return planes.reshape(images.shape)
    for axis in (-2, -1):
        size = images.shape[axis]
        # Running sums cost the same for any window; centring keeps their rounding error small.
        offset = images.mean(axis, keepdim=True)
        sums = F.pad((images - offset).cumsum(axis), (1, 0) if axis == -1 else (0, 0, 1, 0))
        index = torch.arange(size, device=images.device)
        first = (index - _WINDOW // 2).clamp_min(0)
        last = (index + _WINDOW // 2 + 1).clamp_max(size)
        counts = (last - first) if axis == -1 else (last - first)[:, None]
        images = offset + (sums.index_select(axis, last) - sums.index_select(axis, first)) / counts
    return images
