"""What k-space (batch, coils, H, W) tells of itself: its centre, sensitivities and noise."""

import torch
from torch import Tensor

from deepadmm.imaging.kspace.centring import echo_offset, miscentred_axes
from deepadmm.imaging.kspace.spirit import completed
from deepadmm.measurements import Fourier

_LEAST_REACH, _MOST_REACH = 2, 16
_NEARLY_EXACT, _SOLVES = 1e3, 4


def looks_centred(kspace: Tensor) -> bool | None:
    """Whether the energy lies in the middle, and not in the corners. None if neither is clear."""
    return next((each for each in (True, False) if miscentred_axes(kspace, not each) == "HW"), None)


def estimate_coils(kspace: Tensor, mask: Tensor, centred: bool) -> Tensor:
    """Each coil's blurred image over their root sum of squares, from the entries around the echo.

    An echo that is off centre may lie near the edge of the fully sampled lines. The lines beyond
    it are then filled in first.
    """
    known, kspace = mask.expand(kspace.shape).all(1).all(0), kspace / kspace.abs().amax()
    if centred:
        known, kspace = torch.fft.ifftshift(known), torch.fft.ifftshift(kspace, (2, 3))
    row, column = echo_offset(torch.linalg.vector_norm(kspace, dim=(0, 1))[None])[0].tolist()
    gap = _first_gap(known)
    known, kspace = (each.roll((-row, -column), (-2, -1)) for each in (known, kspace))
    gap = max(gap, gap_at_echo := _first_gap(known))
    if gap <= _LEAST_REACH:
        raise ValueError(
            "the centre of k-space is not fully sampled, so the coils' sensitivities cannot be "
            "estimated: give them with --coils"
        )
    if gap_at_echo < gap:
        reach = gap + min(max(abs(row), abs(column)), _MOST_REACH)
        rows, columns = (torch.arange(-min(reach, n // 2), min(reach, n // 2)) for n in known.shape)
        block = ..., rows[:, None], columns
        for each in kspace:
            each[block] = completed(each[block], known[block]).to(each)
    down, across = ((torch.pi / 2 * at / gap).cos().square() * (at < gap) for at in _offsets(known))
    near = (kspace * (down[:, None] * across)).roll((row, column), (2, 3))
    blurred = torch.fft.ifft2(near)
    blurred = torch.fft.fftshift(blurred, (2, 3)) if centred else blurred
    total = torch.linalg.vector_norm(blurred, dim=1, keepdim=True)
    return torch.where(total > 0, blurred / total, 0)


def _offsets(known: Tensor) -> list[Tensor]:
    """Each row's and each column's distance from the first, around the edge if that is nearer."""
    return [(torch.fft.fftfreq(n, device=known.device) * n).abs().round() for n in known.shape]


def _first_gap(known: Tensor) -> int:
    """The distance from the first entry to the nearest that is not measured."""
    rows, columns = _offsets(known)
    distance = torch.maximum(rows[:, None], columns)
    return int(torch.where(known, _MOST_REACH + 1, distance).min().clamp_max(_MOST_REACH + 1))


def residual_rms(kspace: Tensor, mask: Tensor, coils: Tensor, centred: bool) -> float:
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


def combine_with_measured(
    image: Tensor, kspace: Tensor, mask: Tensor, coils: Tensor, centred: bool
) -> Tensor:
    """The root sum of squares of the coils' images, with ``image``'s phase.

    ``image`` fills in only what was not measured, so an error in ``coils`` reaches only that part.
    """
    missing = Fourier(~mask, centred=centred)(coils * image)
    images = Fourier(torch.ones_like(mask), centred=centred).adjoint(kspace + missing)
    size = torch.linalg.vector_norm(images.to(torch.cdouble), dim=1, keepdim=True)
    return torch.polar(size.to(image.real.dtype), image.angle())
