"""The echo, which is the peak of k-space. One that is off centre gives the image a phase ramp."""

import torch
from torch import Tensor

# In samples. The model has learned phases that move the peak this far.
_NEAR = 1.5
# The peak must exceed the centre by this factor, or a rough phase could have put it there.
_CLEAR = 1.5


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
