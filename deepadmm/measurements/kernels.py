"""Common blur kernels, and the kernel operations that ``Blur`` and ``Downsample`` share."""

import math

import torch
from torch import Tensor

from deepadmm.measurements.constants import matched
from deepadmm.utils.checks import floating_tensor

MAX_AXES = 3


def checked_kernel(kernel: Tensor) -> Tensor:
    kernel = floating_tensor("kernel", kernel)
    if not 1 <= kernel.ndim <= MAX_AXES + 2 or kernel.is_complex() or not kernel.numel():
        raise ValueError(
            f"kernel must be real with 1 to {MAX_AXES + 2} axes, none of them empty; "
            f"got {kernel.dtype} {tuple(kernel.shape)}"
        )
    return kernel


def require_fit(kernel: Tensor, signal: Tensor, count: int, *, any_size: bool = False) -> None:
    """Raise unless the kernel's last ``count`` axes fit in the signal, and the others broadcast."""
    taps, shape, cause = kernel.shape, signal.shape, ""
    if count > MAX_AXES or count >= signal.ndim or kernel.ndim > signal.ndim:
        cause = "it has too many axes"
    # torch.compile traces "size in (n, 1)" as false for a dynamic size, so compare twice.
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
    """Zero-pad the kernel to the size of ``like``, and roll tap ``(k − 1) // 2`` to the start."""
    taps = kernel.shape
    padding = [side for axis in axes[::-1] for side in (0, like.shape[axis] - taps[axis])]
    padded = torch.nn.functional.pad(matched(kernel, like), padding)
    return padded.roll([-((taps[axis] - 1) // 2) for axis in axes], axes)


def at_unit_gain(values: Tensor, kernel: Tensor, axes: list[int]) -> Tensor:
    """Divide ``values`` by the kernel's sum. If that sum is near zero, so is the result."""
    kernel = matched(kernel, values)
    total, bound = kernel.sum(axes, keepdim=True), kernel.abs().sum(axes, keepdim=True)
    energy = torch.maximum(total.square(), bound.square() / 16)
    return values * (total / energy.clamp_min(torch.finfo(energy.dtype).tiny))


def without_negative_rounding(
    filtered: Tensor, signal: Tensor, kernel: Tensor, count: int
) -> Tensor:
    """Set to zero the negative values of ``filtered`` that can only be an FFT's rounding errors.

    This affects channels where neither ``signal`` nor ``kernel`` is negative along the last
    ``count`` axes. The map stays linear up to rounding, and its derivative is unchanged.
    """
    if filtered.is_complex():
        return filtered
    axes = list(range(-count, 0))
    taps = matched(kernel, filtered).detach().amin(axes, keepdim=True)
    is_nonnegative = (signal.detach().amin(axes, keepdim=True) >= 0) & (taps >= 0)
    return filtered - torch.where(is_nonnegative, filtered.detach().clamp_max(0), 0)


def gaussian_kernel(width: float, taps: int | None = None) -> Tensor:
    """Return a (taps, taps) Gaussian with sum 1 and σ = ``width``. By default it spans ±3σ."""
    taps = 2 * math.ceil(3 * width) + 1 if taps is None else taps
    return _separable(torch.exp(-0.5 * (_offsets(taps) / width) ** 2))


def bicubic_kernel(scale: int) -> Tensor:
    """Return the kernel with which ``Downsample`` matches MATLAB's and Pillow's bicubic resize."""
    x = _offsets(4 * scale + scale % 2).abs() / scale
    near, far = (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2
    return _separable(torch.where(x <= 1, near, far * (x < 2)))


def _offsets(taps: int) -> Tensor:
    return torch.arange(taps) - (taps - 1) / 2


def _separable(taps: Tensor) -> Tensor:
    return torch.outer(taps, taps) / taps.sum() ** 2
