"""Signs that a blur's kernel is stored in another convention, or does not fit the image."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

# Unwrapping must leave less than this share of what lies on the kernel's edges.
_EMPTIER = 0.05
# Of the sum. Less than this in a row or a column counts as nothing.
_EMPTY = 1e-3
# A centre of mass is off centre beyond this many pixels, and this many of the kernel's widths.
_MOST_PIXELS, _MOST_WIDTHS = 2.0, 2.0
# Of a kernel of at least this side, the share of its sum that may be a level background.
_LEAST_FRAMED, _MOST_BACKGROUND = 9, 1 / 3
# The RMS of what lies below black, over the image's range. It was chosen on Berkeley training
# images, where right kernels nearly always stayed under it and most harmful ones went far over.
_MOST_UNDERSHOOT = 0.01
# Of the range. An image that goes further below zero has signed values, and so has no black.
_SIGNED = 0.05


def centred_kernel(kernel: Tensor, path: Path) -> Tensor:
    """``kernel``, with its origin moved to the centre if it was stored in the corner.

    That is how ``ifftshift`` leaves it. Any other kernel that is off centre only gets a warning.
    """
    centre = [(size - 1) // 2 for size in kernel.shape]
    moved = kernel.roll(centre, (0, 1))
    is_emptier = _on_edges(moved) < _EMPTIER * _on_edges(kernel)
    # A symmetric kernel may be cropped so closely that no edge is empty.
    is_even = _is_symmetric(moved) and kernel[0, 0] == kernel.max() > kernel[-1, -1]
    if _wraps(kernel) and (is_emptier or is_even):
        warnings.warn(
            f"{path} has its centre in the corner, as after ifftshift, so it was moved to the "
            "middle. To use the kernel as it is stored, pad it with zeros on every side",
            stacklevel=1,
        )
        return moved
    shifts = [_shift(*profile) for profile in _profiles(kernel)]
    if any(shifts):
        warnings.warn(
            f"{path} has its centre of mass {max(shifts):.0f} pixels from its middle, so the "
            "result is shifted by as much. Crop or pad the kernel evenly around its trace",
            stacklevel=1,
        )
    return kernel


def has_background(kernel: Tensor) -> bool:
    """Whether much of the kernel's sum is a level background around its trace."""
    frame = torch.cat([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]]).median()
    is_framed = min(kernel.shape) >= _LEAST_FRAMED and kernel.max() > kernel.min()
    return bool(is_framed and frame > _MOST_BACKGROUND * kernel.mean())


def undershoot(blurred: Tensor, restored: Tensor, black: float = 0.0) -> float:
    """The RMS of what ``restored`` has below black, as a share of the range of ``blurred``.

    No scene is darker than black, so that part is ripples. Where black is far below the image, as
    with a camera's offset, one range below the darkest value stands in for it.
    """
    low, high = map(float, blurred.aminmax())
    if high == low:
        return 0.0
    span = high - low
    floor = low - span if low < black - _SIGNED * span else max(min(black, low), low - span)
    return float((floor - restored).clamp_min_(0).square_().mean().sqrt()) / span


def warn_of_ripples(
    source: Path, kernel: Tensor | None, blurred: Tensor, restored: Tensor, black: float = 0.0
) -> None:
    """Warn if undoing ``kernel`` has painted stripes. ``black`` is in the images' units."""
    if kernel is None or has_background(kernel):  # that cause was named when it was read
        return
    if undershoot(blurred, restored, black) <= _MOST_UNDERSHOOT:
        return
    is_symmetric = torch.allclose(kernel, kernel.flip(0, 1), atol=_EMPTY * float(kernel.max()))
    other = "a narrower one" if is_symmetric else "this one turned by 180°"
    warnings.warn(
        f"{source}: the result has ripples or stripes, so the kernel of --blur probably does not "
        f"fit this image. Give the kernel that blurred it, or try {other}. A larger --sigma calms "
        "the ripples, at the cost of sharpness",
        stacklevel=1,
    )


def _profiles(kernel: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each axis, the offsets from the centre and the share of the kernel at each."""
    mass = kernel.abs() / kernel.abs().sum()
    return [(torch.arange(len(m)) - (len(m) - 1) // 2, m) for m in (mass.sum(1), mass.sum(0))]


def _on_edges(kernel: Tensor) -> float:
    """The share on the emptier of two opposite edges, summed over the axes."""
    return sum(float(mass[[0, -1]].min()) for _, mass in _profiles(kernel) if len(mass) > 2)


def _is_symmetric(kernel: Tensor) -> bool:
    """About its centre. Along an even side, the last tap has no counterpart."""
    odd = kernel[: (kernel.shape[0] - 1) | 1, : (kernel.shape[1] - 1) | 1]
    return torch.allclose(odd, odd.flip(0, 1), atol=_EMPTY * float(kernel.max()))


def _wraps(kernel: Tensor) -> bool:
    """Whether the trace runs on across an edge. A double image has only a point at each end."""
    masses = (mass for _, mass in _profiles(kernel) if len(mass) > 2)
    return any(m[[-1, 0]].min() > _EMPTY and m[[-2, 1]].max() > _EMPTY for m in masses)


def _shift(offsets: Tensor, mass: Tensor) -> float:
    """The distance of the centre of mass from the centre, or zero if that is usual."""
    mean = float((offsets * mass).sum())
    width = float(((offsets - mean).square() * mass).sum().sqrt())
    return abs(mean) if abs(mean) > max(_MOST_PIXELS, _MOST_WIDTHS * width) else 0.0
