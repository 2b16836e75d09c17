"""Estimates of the coil sensitivities and the noise, from k-space (batch, coils, H, W)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.kspace.centring import echo_offset, miscentred_axes
from deepadmm.measurements import Fourier

_MIN_RADIUS, _MAX_RADIUS = 2, 16
_LARGE_WEIGHT, _SOLVES = 1e3, 4
# SPIRiT uses this patch size and number of steps, and adds this fraction of the trace as a ridge.
_PATCH, _STEPS, _RIDGE = 5, 100, 1e-7


def looks_centred(kspace: Tensor) -> bool | None:
    """Return True if the energy is in the middle, False if in the corners, and None if unclear."""
    return next((each for each in (True, False) if miscentred_axes(kspace, not each) == "HW"), None)


def estimate_coils(kspace: Tensor, mask: Tensor, centred: bool) -> Tensor:
    """Return each coil's low-resolution image over their root sum of squares.

    The images come from the entries around the echo. If an off-centre echo lies near the edge of
    the fully sampled lines, the lines beyond that edge are filled in first.
    """
    known, kspace = mask.expand(kspace.shape).all(1).all(0), kspace / kspace.abs().amax()
    if centred:
        known, kspace = torch.fft.ifftshift(known), torch.fft.ifftshift(kspace, (2, 3))
    row, column = echo_offset(torch.linalg.vector_norm(kspace, dim=(0, 1))[None])[0].tolist()
    gap = _first_gap(known)
    known, kspace = (each.roll((-row, -column), (-2, -1)) for each in (known, kspace))
    gap = max(gap, gap_at_echo := _first_gap(known))
    if gap <= _MIN_RADIUS:
        raise ValueError(
            "the centre of k-space is not fully sampled, so the coils' sensitivities cannot be "
            "estimated: give them with --coils"
        )
    if gap_at_echo < gap:
        radius = gap + min(max(abs(row), abs(column)), _MAX_RADIUS)
        rows, columns = (
            torch.arange(-min(radius, n // 2), min(radius, n // 2)) for n in known.shape
        )
        block = ..., rows[:, None], columns
        for each in kspace:
            each[block] = spirit_fill(each[block], known[block]).to(each)
    down, across = ((torch.pi / 2 * at / gap).cos().square() * (at < gap) for at in _offsets(known))
    near = (kspace * (down[:, None] * across)).roll((row, column), (2, 3))
    blurred = torch.fft.ifft2(near)
    blurred = torch.fft.fftshift(blurred, (2, 3)) if centred else blurred
    total = torch.linalg.vector_norm(blurred, dim=1, keepdim=True)
    return torch.where(total > 0, blurred / total, 0)


def spirit_fill(block: Tensor, known: Tensor) -> Tensor:
    """Fill the entries of ``block`` (coils, H, W) where ``known`` (H, W) is false, as in SPIRiT.

    Smooth sensitivities correlate neighbouring entries of all coils, in the same way throughout
    k-space. The result is the most likely one if patches are Gaussian, with the covariance of the
    fully sampled patches.
    """
    block = (block * known).to(torch.cdouble)
    is_complete = F.unfold(known[None].double(), _PATCH).all(0)
    examples = F.unfold(block, _PATCH)[:, is_complete]
    if not examples.any():
        return block
    covariance = examples @ examples.mH
    covariance.diagonal().add_(_RIDGE * covariance.trace())
    precision = torch.linalg.inv(covariance)

    def gradient(values: Tensor) -> Tensor:
        return F.fold(precision @ F.unfold(values, _PATCH), block.shape[1:], _PATCH) * ~known

    residual = direction = -gradient(block)
    energy = residual.norm() ** 2
    for _ in range(_STEPS):  # conjugate gradients
        if not energy:
            break
        change = gradient(direction)
        step = energy / (direction.conj() * change).sum().real
        block, residual = block + step * direction, residual - step * change
        last, energy = energy, residual.norm() ** 2
        direction = residual + energy / last * direction
    return block


def _offsets(known: Tensor) -> list[Tensor]:
    """Return the circular distance of each row and each column from the first."""
    return [(torch.fft.fftfreq(n, device=known.device) * n).abs().round() for n in known.shape]


def _first_gap(known: Tensor) -> int:
    """Return the distance from entry (0, 0) to the nearest entry that was not measured."""
    rows, columns = _offsets(known)
    distance = torch.maximum(rows[:, None], columns)
    return int(torch.where(known, _MAX_RADIUS + 1, distance).min().clamp_max(_MAX_RADIUS + 1))


def residual_rms(kspace: Tensor, mask: Tensor, coils: Tensor, centred: bool) -> float:
    """Return the RMS of the least-squares residual: the noise, plus errors in the sensitivities.

    The model needs this as its noise level, because fitting the residual would amplify it.
    """
    peak = kspace.abs().amax()
    data, coils = (kspace / peak).to(torch.cfloat), (coils / coils.abs().amax()).to(torch.cfloat)
    fourier = Fourier(mask, coils, centred).placed_like(data)
    one, start = data.real.new_ones(()), fourier.adjoint(data)
    solve = fourier.rough_signal_solve(one, _LARGE_WEIGHT * one, start, start)
    fitted = [solve(start, data) for _ in range(_SOLVES)][-1]
    return float(
        (fourier(fitted) - data)[mask.expand(data.shape)].abs().square().mean().sqrt() * peak
    )


def combine_with_measured(
    image: Tensor, kspace: Tensor, mask: Tensor, coils: Tensor, centred: bool
) -> Tensor:
    """Return the root sum of squares of the coils' images, with the phase of ``image``.

    ``image`` fills in only the unmeasured entries, so errors in ``coils`` affect only those.
    """
    missing = Fourier(~mask, centred=centred)(coils * image)
    images = Fourier(torch.ones_like(mask), centred=centred).adjoint(kspace + missing)
    size = torch.linalg.vector_norm(images.to(torch.cdouble), dim=1, keepdim=True)
    return torch.polar(size.to(image.real.dtype), image.angle())
