"""Estimates from k-space (batch, coils, H, W): centring, echo (peak), sensitivities and noise."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.measurements import Fourier
from deepadmm.utils.tensors import per_sample, squared_modulus

# This fraction of each axis counts as low frequencies. This ratio of energies is conclusive.
_LOW_FRACTION, _CONCLUSIVE = 0.25, 3.0
# Swapped quadrants make the edges this much brighter, or the middle's step this much larger.
_BRIGHTER, _STEEPER = 4.0, 2.0
_MIN_SIDE = 16
# The model was trained on phases that move the peak by up to this many samples.
_MAX_CENTRAL_OFFSET = 1.5
# The peak must exceed the centre by this factor. Otherwise an uneven phase may have moved it.
_MIN_PEAK_RATIO = 1.5
_MIN_RADIUS, _MAX_RADIUS = 2, 16
_LARGE_WEIGHT, _SOLVES = 1e3, 4
# SPIRiT uses this patch size and number of steps, and adds this fraction of the trace as a ridge.
_PATCH, _STEPS, _RIDGE = 5, 100, 1e-7
# Below this fraction of the largest root sum of squares, the model's learned steps are unstable.
_WEAK = 0.3
_MAX_BOOST = 10.0
# A pixel is background below this multiple of the noise, or this fraction of the image's RMS.
_NOISE_FLOOR, _ERROR_FLOOR = 4.0, 0.03


class CentringWarning(UserWarning):
    """The centring of the k-space does not match the argument ``centred``."""


class CalibrationError(ValueError):
    """Too few entries at the centre of k-space are measured to estimate sensitivities."""


def to_kspace(images: Tensor) -> Tensor:
    """Return the centred, orthonormal FFT over the last two axes."""
    spectra = torch.fft.fft2(torch.fft.ifftshift(images, (-2, -1)), norm="ortho")
    return cast(Tensor, torch.fft.fftshift(spectra, (-2, -1)))


def to_images(kspace: Tensor, centred: bool = True, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """Return the orthonormal inverse FFT over ``axes``."""
    kspace = torch.fft.ifftshift(kspace, axes) if centred else kspace
    images = torch.fft.ifftn(kspace, dim=axes, norm="ortho")
    return cast(Tensor, torch.fft.fftshift(images, axes) if centred else images)


def miscentred_axes(kspace: Tensor, centred: bool) -> str:
    """Return the axes, out of "HW", along which the energy clearly contradicts ``centred``."""
    energy = (kspace.abs() / kspace.abs().amax()).square().sum((0, 1))
    rows, columns = (torch.fft.fftfreq(n).abs() <= _LOW_FRACTION / 2 for n in energy.shape)
    # Measure the energy near the corner, the top middle, the left middle and the centre.
    shifts = (torch.fft.ifftshift(energy, axes) for axes in ((1,), (0,), (0, 1)))
    energies = [float(each[rows][:, columns].sum()) for each in (energy, *shifts)]
    energies = energies[::-1] if centred else energies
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


def echo_offset(magnitudes: Tensor) -> Tensor:
    """Return the echo's row and column (batch, 2), in whole samples from frequency zero.

    ``magnitudes`` is (batch, H, W), with frequency zero first. The offset is zero if the echo is
    next to the centre, or is not clearly larger than it. No value is read on the host.
    """
    height, width = magnitudes.shape[1:]
    peak, index = magnitudes.flatten(1).max(1)
    rows = (index // width + height // 2) % height - height // 2
    offset = torch.stack([rows, (index + width // 2) % width - width // 2], 1)
    is_far = offset.abs().amax(1) > _MAX_CENTRAL_OFFSET
    is_off = is_far & (peak > _MIN_PEAK_RATIO * magnitudes[:, 0, 0])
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
        raise CalibrationError(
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
    residual = (fourier(fitted) - data)[mask.expand(data.shape)]
    return float(residual.abs().square().mean().sqrt() * peak)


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


class Sensitivities(NamedTuple):
    """Coil sensitivities of any units and dynamic range, rescaled for the MRI model.

    The given sensitivities equal ``gain · maps / boost``, so the model finds image / boost.
    ``boost`` is 1 except where all coils are weak. ``support`` is 1 except where they are still
    weak after the boost, and there it falls to 0 with their energy.
    """

    maps: Tensor
    gain: Tensor
    boost: Tensor
    support: Tensor

    @classmethod
    def of(cls, coils: Tensor, precision: torch.dtype) -> "Sensitivities":
        """Rescale ``coils``, which is (coils, H, W) or (batch, coils, H, W)."""
        # Divide by the peak first, because squares of the raw values can overflow float32.
        peak = coils.abs().amax()
        coils = (coils / torch.where(peak > 0, peak, 1.0)).to(precision)
        total = torch.linalg.vector_norm(coils, dim=-3, keepdim=True)
        gain = total.detach().amax().clamp_min(1)
        energy = (total / (_WEAK * gain)).square()
        boost = energy.clamp(_MAX_BOOST**-2, 1).rsqrt()
        support = (energy * _MAX_BOOST**2).clamp_max(1)
        return cls(coils * (boost / gain), gain * peak, boost, support)

    def image(self, found: Tensor, sigma: Tensor) -> Tensor:
        """Return ``boost · found``, but do not boost the background, which is only noise.

        ``found`` has an RMS of about 1, and ``sigma`` (batch,) is in the same units.
        """
        power = squared_modulus(found)
        floor = per_sample((_NOISE_FLOOR * sigma).square() + _ERROR_FLOOR**2, power)
        return found * (self.support * (1 + (self.boost - 1) * power / (power + floor)))
