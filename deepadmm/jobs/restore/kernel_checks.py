"""Checks that a blur kernel is centred, has no background, and fits the image."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

# Moving the origin must leave less than this fraction of the mass on the kernel's edges.
_MAX_EDGE_RATIO = 0.05
# A row or a column counts as empty below this fraction of the kernel's sum.
_EMPTY = 1e-3
# The centre of mass is off centre if it is beyond this many pixels and this many kernel widths.
_MAX_PIXELS, _MAX_WIDTHS = 2.0, 2.0
# In a kernel of at least this side, a constant background may be this fraction of the sum.
_MIN_SIDE, _MAX_BACKGROUND = 9, 1 / 3
# This bounds the RMS below black, as a fraction of the image's range. It was chosen on Berkeley
# training images: nearly all correct kernels stayed under it, and most harmful ones did not.
_MAX_UNDERSHOOT = 0.01
# An image that goes this fraction of its range below zero is signed, and has no black level.
_SIGNED = 0.05


def centred_kernel(kernel: Tensor, path: Path) -> Tensor:
    """Move the kernel's origin to the centre if it is in the corner, as after ``ifftshift``.

    Any other kernel that is off centre only gets a warning.
    """
    centre = [(size - 1) // 2 for size in kernel.shape]
    moved = kernel.roll(centre, (0, 1))
    # Along an odd side, fftshift leaves the origin at the last tap instead of the first.
    further = moved.roll([size % 2 for size in kernel.shape], (0, 1))
    moved = further if _is_symmetric(further) and not _is_symmetric(moved) else moved
    is_emptier = _edge_mass(moved) < _MAX_EDGE_RATIO * _edge_mass(kernel)
    # A symmetric kernel may be cropped so closely that no edge is empty.
    corners = moved[[0, -1]][:, [0, -1]]
    is_peaked = _is_symmetric(moved) and moved[tuple(centre)] == kernel.max() > corners.max()
    if _wraps(kernel) and (is_emptier or is_peaked):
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
            "result is shifted by as much. Crop or pad the kernel evenly around that centre",
            stacklevel=1,
        )
    return kernel


def has_background(kernel: Tensor) -> bool:
    """Return True if much of the kernel's sum is a constant background."""
    frame = torch.cat([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]]).median()
    # A closely cropped disc or Gaussian also reaches the edges, but not the corners.
    level = frame.minimum(kernel[[0, -1]][:, [0, -1]].max())
    is_testable = min(kernel.shape) >= _MIN_SIDE and kernel.max() > kernel.min()
    return bool(is_testable and level > _MAX_BACKGROUND * kernel.mean())


def warn_of_ripples(
    source: Path, kernel: Tensor | None, blurred: Tensor, restored: Tensor, black: float = 0.0
) -> None:
    """Warn if deblurring left ripples, seen as values below ``black`` (in the images' units).

    No scene is darker than black. If black is far below the image, as with a camera's offset, the
    level one range below the darkest value replaces it.
    """
    if kernel is None or has_background(kernel):  # a background already got its own warning
        return
    low, high = map(float, blurred.aminmax())
    span = high - low
    floor = low - span if low < black - _SIGNED * span else max(min(black, low), low - span)
    undershoot = float((floor - restored).clamp_min_(0).square_().mean().sqrt())
    if not span or undershoot / span <= _MAX_UNDERSHOOT:
        return
    is_symmetric = torch.allclose(kernel, kernel.flip(0, 1), atol=_EMPTY * float(kernel.max()))
    other = "a narrower one" if is_symmetric else "this one turned by 180°"
    warnings.warn(
        f"{source}: the result has ripples or stripes, so the kernel of --blur probably does not "
        f"fit this image. Give the kernel that blurred it, or try {other}. A larger --sigma "
        "reduces the ripples, but also the sharpness",
        stacklevel=1,
    )


def _profiles(kernel: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return, for each axis, the offsets from the centre and the fraction of the mass at each."""
    mass = kernel.abs() / kernel.abs().sum()
    return [(torch.arange(len(m)) - (len(m) - 1) // 2, m) for m in (mass.sum(1), mass.sum(0))]


def _edge_mass(kernel: Tensor) -> float:
    """Return the mass on the emptier of two opposite edges, summed over the axes."""
    return sum(float(mass[[0, -1]].min()) for _, mass in _profiles(kernel) if len(mass) > 2)


def _is_symmetric(kernel: Tensor) -> bool:
    """Test for symmetry about the centre. Along an even side, the last tap is ignored."""
    odd = kernel[: (kernel.shape[0] - 1) | 1, : (kernel.shape[1] - 1) | 1]
    return torch.allclose(odd, odd.flip(0, 1), atol=_EMPTY * float(kernel.max()))


def _wraps(kernel: Tensor) -> bool:
    """Return True if the blur continues across an edge. A point at each end is a double image."""
    masses = (mass for _, mass in _profiles(kernel) if len(mass) > 2)
    return any(m[[-1, 0]].min() > _EMPTY and m[[-2, 1]].max() > _EMPTY for m in masses)


def _shift(offsets: Tensor, mass: Tensor) -> float:
    """Return the distance from the centre to the centre of mass, or zero if it is small."""
    mean = float((offsets * mass).sum())
    width = float(((offsets - mean).square() * mass).sum().sqrt())
    return abs(mean) if abs(mean) > max(_MAX_PIXELS, _MAX_WIDTHS * width) else 0.0
