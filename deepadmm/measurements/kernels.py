"""What a blur and a downsampling share: a kernel's axes, its frequency response and its gain."""

import math

import torch
from torch import Tensor

from deepadmm.measurements.constants import matched
from deepadmm.utils.checks import floating_tensor

MOST_AXES = 3


def checked_kernel(kernel: Tensor) -> Tensor:
    kernel = floating_tensor("kernel", kernel)
    if not 1 <= kernel.ndim <= MOST_AXES + 2 or kernel.is_complex() or not kernel.numel():
        raise ValueError(
            f"kernel must be real with 1 to {MOST_AXES + 2} axes, none of them empty; "
            f"got {kernel.dtype} {tuple(kernel.shape)}"
        )
    return kernel


def require_fit(kernel: Tensor, signal: Tensor, count: int, *, any_size: bool = False) -> None:
    """The last ``count`` axes are taps, and those before them broadcast to the signal's."""
    taps, shape, cause = kernel.shape, signal.shape, ""
    if count > MOST_AXES or count >= signal.ndim or kernel.ndim > signal.ndim:
        cause = "it has too many axes"
    # Not "in", which torch.compile traces as false for a dynamic size.
    elif any(taps[i] != shape[i] and taps[i] != 1 for i in range(-kernel.ndim, -count)):
        cause = "its first axes must be (channels or 1) or (batch or 1, channels or 1)"
        if kernel.ndim == signal.ndim - 1 and taps[0] == shape[0]:
            cause += ". For one kernel for each sample, pass kernel[:, None]"
    elif not any_size and any(taps[i] > shape[i] for i in range(-count, 0)):
        cause = "it is larger than the signal"
    if cause:
        raise ValueError(
            f"kernel of shape {tuple(taps)} does not fit a signal of shape {tuple(shape)}, "
            f"which is read as (batch, channels, *size): {cause}"
        )


def on_grid(kernel: Tensor, like: Tensor, axes: list[int]) -> Tensor:
    """The kernel at the size of ``like``, wrapped so that tap ``(k − 1) // 2`` comes first."""
    taps = kernel.shape
    padding = [side for axis in axes[::-1] for side in (0, like.shape[axis] - taps[axis])]
    padded = torch.nn.functional.pad(matched(kernel, like), padding)
    return padded.roll([-((taps[axis] - 1) // 2) for axis in axes], axes)


def at_unit_gain(values: Tensor, kernel: Tensor, axes: list[int]) -> Tensor:
    """``values`` over the kernel's sum. A kernel that sums to about zero gives about zero."""
    kernel = matched(kernel, values)
    total, bound = kernel.sum(axes, keepdim=True), kernel.abs().sum(axes, keepdim=True)
    energy = torch.maximum(total.square(), bound.square() / 16)
    return values * (total / energy.clamp_min(torch.finfo(energy.dtype).tiny))


def without_negative_rounding(
    filtered: Tensor, signal: Tensor, kernel: Tensor, count: int
) -> Tensor:
    """``filtered``, less the negative values that only an FFT's rounding can have made.

    Those are in the channels where neither ``signal`` nor ``kernel`` is negative along the last
    ``count`` axes. So the map stays linear up to rounding, and its derivative is exactly its own.
    """
    if filtered.is_complex():
        return filtered
    axes = list(range(-count, 0))
    taps = matched(kernel, filtered).detach().amin(axes, keepdim=True)
    is_nonnegative = (signal.detach().amin(axes, keepdim=True) >= 0) & (taps >= 0)
    return filtered - torch.where(is_nonnegative, filtered.detach().clamp_max(0), 0)


def gaussian_kernel(width: float, taps: int | None = None) -> Tensor:
    """(taps, taps) with a sum of 1, for a standard deviation of ``width``; by default ±3."""
    taps = 2 * math.ceil(3 * width) + 1 if taps is None else taps
    return _separable(torch.exp(-0.5 * (_offsets(taps) / width) ** 2))


def bicubic_kernel(scale: int) -> Tensor:
    """For ``Downsample(scale, kernel)`` to reduce an image as MATLAB's and Pillow's bicubic do."""
    x = _offsets(4 * scale + scale % 2).abs() / scale
    near, far = (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2
    return _separable(torch.where(x <= 1, near, far * (x < 2)))


def _offsets(taps: int) -> Tensor:
    return torch.arange(taps) - (taps - 1) / 2


def _separable(taps: Tensor) -> Tensor:
    return torch.outer(taps, taps) / taps.sum() ** 2
