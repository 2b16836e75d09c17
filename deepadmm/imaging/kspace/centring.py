"""Finds frequency zero and the echo (the peak) in k-space, and the origin in its image."""

import torch
from torch import Tensor

# This fraction of each axis counts as low frequencies. This ratio of energies is conclusive.
_LOW_FRACTION, _CONCLUSIVE = 0.25, 3.0
# Swapped quadrants make the edges this much brighter, or the middle's step this much larger.
_BRIGHTER, _STEEPER = 4.0, 2.0
_MIN_SIDE = 16
# The model was trained on phases that move the peak by up to this many samples.
_MAX_CENTRAL_OFFSET = 1.5
# The peak must exceed the centre by this factor. Otherwise an uneven phase may have moved it.
_MIN_PEAK_RATIO = 1.5


class CentringWarning(UserWarning):
    """The centring of the k-space does not match the argument ``centred``."""


def miscentred_axes(kspace: Tensor, centred: bool) -> str:
    """Return the axes, out of "HW", along which the energy clearly contradicts ``centred``."""
    energies = _energies(kspace)[:: -1 if centred else 1]
    most = max(energies)
    is_clear = most > _CONCLUSIVE * sorted(energies)[-2]
    if is_clear and min(kspace.shape[2:]) >= _MIN_SIDE:
        return ("", "W", "H", "HW")[energies.index(most)]
    return "HW" if energies[-1] > _CONCLUSIVE * energies[0] else ""


def looks_swapped(magnitude: Tensor) -> bool:
    """Return True if the image (H, W) seems to have its quadrants swapped.

    The object then lies in the four corners, around a dark cross. If the object fills the frame,
    its edges meet along that cross.
    """
    if min(magnitude.shape) < _MIN_SIDE or not magnitude.any():
        return False
    image = magnitude / magnitude.amax()
    height, width = image.shape
    cross = image[height // 2].mean() + image[:, width // 2].mean()
    has_dark_cross = min(image[0].mean(), image[:, 0].mean()) > _BRIGHTER * cross / 2
    return bool(has_dark_cross) or all(_has_seam(each) for each in (image, image.T))


def _has_seam(image: Tensor) -> bool:
    """Return True if the step at the middle row far exceeds most others and the wrap-around."""
    steps, count = (image - image.roll(1, 0)).abs().mean(1), len(image)
    seam = steps[count // 2 : (count + 1) // 2 + 1].max()
    return bool(seam > _STEEPER * max(steps[0], steps.quantile(0.8)))


def _energies(kspace: Tensor) -> list[float]:
    """Return the energy near the corner, the top middle, the left middle and the centre."""
    energy = (kspace.abs() / kspace.abs().amax()).square().sum((0, 1))
    rows, columns = (torch.fft.fftfreq(n).abs() <= _LOW_FRACTION / 2 for n in energy.shape)
    shifts = (torch.fft.ifftshift(energy, axes) for axes in ((1,), (0,), (0, 1)))
    return [float(each[rows][:, columns].sum()) for each in (energy, *shifts)]


def echo_offset(magnitudes: Tensor) -> Tensor:
    """Return the echo's row and column (batch, 2), in whole samples from frequency zero.

    ``magnitudes`` is (batch, H, W), with frequency zero first. The offset is zero if the echo is
    next to the centre, or is not clearly larger than it. No value is read on the host.
    """
    height, width = magnitudes.shape[1:]
    peak, index = magnitudes.flatten(1).max(1)
    rows = (index // width + height // 2) % height - height // 2
    offset = torch.stack([rows, (index + width // 2) % width - width // 2], 1)
    is_off = (offset.abs().amax(1) > _MAX_CENTRAL_OFFSET) & (
        peak > _MIN_PEAK_RATIO * magnitudes[:, 0, 0]
    )
    return offset * is_off[:, None]


def phase_ramp(offset: Tensor, like: Tensor) -> Tensor:
    """Return the factor (batch, 1, H, W) that shifts the spectrum of ``like`` by ``offset``."""
    rows, columns = (
        torch.linspace(0, 2 * torch.pi * (1 - 1 / n), n, device=like.device, dtype=like.real.dtype)
        for n in like.shape[2:]
    )
    down, across = offset[:, :, None, None, None].unbind(1)
    angles = torch.addcmul(down * rows[:, None], across, columns)
    return torch.polar(torch.ones_like(angles), angles)
