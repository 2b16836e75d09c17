"""Where k-space has frequency zero, and where its image has the origin."""

import torch
from torch import Tensor

# The part of each axis that counts as its low frequencies, and how much more energy is conclusive.
_LOW_SHARE, _CONCLUSIVE = 0.25, 3.0
# How many times larger the image's corners, or its steps across the middle, must be.
_BRIGHTER, _STEEPER = 4.0, 2.0
_SHORTEST = 16
# In samples. The model has learned phases that move the peak this far.
_NEAR = 1.5
# The peak must exceed the centre by this factor, or a rough phase could have put it there.
_CLEAR = 1.5


class CentringWarning(UserWarning):
    """The k-space is not centred as the model was told."""


def miscentred_axes(kspace: Tensor, centred: bool) -> str:
    """The axes, of "HW", along which the energy clearly lies where ``centred`` does not have it."""
    energies = _energies(kspace)[:: -1 if centred else 1]
    most = max(energies)
    is_clear = most > _CONCLUSIVE * sorted(energies)[-2]
    if is_clear and min(kspace.shape[2:]) >= _SHORTEST:
        return ("", "W", "H", "HW")[energies.index(most)]
    return "HW" if energies[-1] > _CONCLUSIVE * energies[0] else ""


def looks_swapped(magnitude: Tensor) -> bool:
    """Whether the image (H, W) has its quadrants swapped.

    An object then lies in the four corners, around a dark cross. If it fills the frame, its edges
    meet along that cross.
    """
    if min(magnitude.shape) < _SHORTEST or not magnitude.any():
        return False
    image = magnitude / magnitude.amax()
    height, width = image.shape
    cross = image[height // 2].mean() + image[:, width // 2].mean()
    is_hollow = min(image[0].mean(), image[:, 0].mean()) > _BRIGHTER * cross / 2
    return bool(is_hollow) or all(_has_seam(each) for each in (image, image.T))


def _has_seam(image: Tensor) -> bool:
    """Whether the middle rows differ far more than usual, and than the first and the last do."""
    steps, count = (image - image.roll(1, 0)).abs().mean(1), len(image)
    seam = steps[count // 2 : (count + 1) // 2 + 1].max()
    return bool(seam > _STEEPER * max(steps[0], steps.quantile(0.8)))


def _energies(kspace: Tensor) -> list[float]:
    """Around the corners, the middle of the first row, that of the first column, and the middle."""
    energy = (kspace.abs() / kspace.abs().amax()).square().sum((0, 1))
    rows, columns = (torch.fft.fftfreq(n).abs() <= _LOW_SHARE / 2 for n in energy.shape)
    shifts = (torch.fft.ifftshift(energy, axes) for axes in ((1,), (0,), (0, 1)))
    return [float(each[rows][:, columns].sum()) for each in (energy, *shifts)]


def echo_offset(sizes: Tensor) -> Tensor:
    """The echo's row and column (batch, 2), in whole samples from frequency zero.

    ``sizes`` holds the magnitudes (batch, H, W), with frequency zero first. The offset is zero if
    the echo is next to the centre, or is not clearly above it. No value is read on the host.
    """
    height, width = sizes.shape[1:]
    peak, place = sizes.flatten(1).max(1)
    rows = (place // width + height // 2) % height - height // 2
    offset = torch.stack([rows, (place + width // 2) % width - width // 2], 1)
    is_off = (offset.abs().amax(1) > _NEAR) & (peak > _CLEAR * sizes[:, 0, 0])
    return offset * is_off[:, None]


def phase_ramp(offset: Tensor, like: Tensor) -> Tensor:
    """The factor (batch, 1, H, W) that moves the spectrum of images ``like`` by ``offset``."""
    rows, columns = (
        torch.linspace(0, 2 * torch.pi * (1 - 1 / n), n, device=like.device, dtype=like.real.dtype)
        for n in like.shape[2:]
    )
    down, across = offset[:, :, None, None, None].unbind(1)
    angles = torch.addcmul(down * rows[:, None], across, columns)
    return torch.polar(torch.ones_like(angles), angles)
