"""What k-space (batch, coils, H, W) tells of itself: where its centre is, and its sensitivities."""

import torch
from torch import Tensor

from deepadmm.measurements import Fourier

# The part of each axis that counts as its low frequencies, and how much more energy is conclusive.
_LOW_SHARE, _CONCLUSIVE = 0.25, 3.0
_LEAST_REACH, _MOST_REACH = 2, 16


def looks_centred(kspace: Tensor) -> bool | None:
    """Whether the energy lies in the middle, and not in the corners. None if neither is clear."""
    energy = (kspace.abs() / kspace.abs().amax()).square().sum((0, 1))
    rows, columns = (torch.fft.fftfreq(n).abs() <= _LOW_SHARE / 2 for n in energy.shape)
    corners, middle = (e[rows][:, columns].sum() for e in (energy, torch.fft.ifftshift(energy)))
    if middle > _CONCLUSIVE * corners:
        return True
    return False if corners > _CONCLUSIVE * middle else None


def estimate_coils(kspace: Tensor, mask: Tensor, centred: bool) -> Tensor:
    """Each coil's blurred image over their root sum of squares, from the fully sampled centre."""
    known = mask.expand(kspace.shape).all(1).all(0)
    known = torch.fft.ifftshift(known) if centred else known
    offsets = [(torch.fft.fftfreq(n, device=known.device) * n).abs().round() for n in known.shape]
    distance = torch.maximum(offsets[0][:, None], offsets[1])
    gap = int(torch.where(known, _MOST_REACH + 1, distance).min().clamp_max(_MOST_REACH + 1))
    if gap <= _LEAST_REACH:
        raise ValueError(
            "the centre of k-space is not fully sampled, so the coils' sensitivities cannot be "
            "estimated: give them with --coils"
        )
    rows, columns = ((torch.pi / 2 * each / gap).cos().square() * (each < gap) for each in offsets)
    window = rows[:, None] * columns
    window = torch.fft.fftshift(window) if centred else window
    blurred = Fourier(mask, centred=centred).adjoint(kspace / kspace.abs().amax() * window)
    total = torch.linalg.vector_norm(blurred, dim=1, keepdim=True)
    return torch.where(total > 0, blurred / total, 0)
