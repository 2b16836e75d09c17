"""What k-space (batch, coils, H, W) tells of itself: its centre, sensitivities and noise."""

import torch
from torch import Tensor

from deepadmm.measurements import Fourier

# The part of each axis that counts as its low frequencies, and how much more energy is conclusive.
_LOW_SHARE, _CONCLUSIVE = 0.25, 3.0
_LEAST_REACH, _MOST_REACH = 2, 16
_NEARLY_EXACT, _SOLVES = 1e3, 4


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


def unexplained(kspace: Tensor, mask: Tensor, coils: Tensor, centred: bool) -> float:
    """The RMS of what no image explains in a measured entry: noise, and the coils' own error.

    Coils that are asked to fit it amplify it, so the model must be told of it.
    """
    peak = kspace.abs().amax()
    data, coils = (kspace / peak).to(torch.cfloat), (coils / coils.abs().amax()).to(torch.cfloat)
    fourier = Fourier(mask, coils, centred).placed_like(data)
    one, start = data.real.new_ones(()), fourier.adjoint(data)
    solve = fourier.rough_signal_solve(one, _NEARLY_EXACT * one, start, start)
    fitted = [solve(start, data) for _ in range(_SOLVES)][-1]
    return float(
        (fourier(fitted) - data)[mask.expand(data.shape)].abs().square().mean().sqrt() * peak
    )


def with_measured(
    image: Tensor, kspace: Tensor, mask: Tensor, coils: Tensor, centred: bool
) -> Tensor:
    """The root sum of squares of the coils' images, with ``image``'s phase.

    ``image`` fills in only what was not measured, so an error in ``coils`` reaches only that part.
    """
    missing = Fourier(~mask, centred=centred)(coils * image)
    images = Fourier(torch.ones_like(mask), centred=centred).adjoint(kspace + missing)
    size = torch.linalg.vector_norm(images.to(torch.cdouble), dim=1, keepdim=True)
    return torch.polar(size.to(image.real.dtype), image.angle())
