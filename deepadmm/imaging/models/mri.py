"""A model that reconstructs complex images from undersampled k-space."""

import cmath
import math
import warnings
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.dictionaries.smooth import high_pass, low_pass
from deepadmm.imaging.kspace import (
    CentringWarning,
    Sensitivities,
    echo_offset,
    miscentred_axes,
    phase_ramp,
)
from deepadmm.imaging.models.base import ImageModel, Sigma, checked_sigma, require_support
from deepadmm.imaging.models.brightness_hint import BrightnessHint
from deepadmm.imaging.models.measured import (
    DataConsistency,
    InverseProblem,
    MeasuredModel,
    Reconstruction,
    Schedule,
)
from deepadmm.layers.learned_update import hint_channels
from deepadmm.measurements import Fourier, Mask, Measurement
from deepadmm.measurements.normal_equations import NormalEquations, SignalSolve
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.checks import readable_now, require_finite
from deepadmm.utils.tensors import per_sample, sample_peak, scaled, squared_norm

# These are in units of the zero-filled image's RMS.
_INITIAL_LEVELS = 0.1, 0.01
_INITIAL_POWER, _MIN_DENSITY, _TYPICAL_RATE = 0.5, 0.05, 0.25
# The width, in cycles per pixel, of the Gaussian window in which a mask's density is measured.
_DENSITY_WIDTH = 0.03
# γ of the low-pass image whose phase is removed. It smooths over about six pixels.
_PHASE_SMOOTHNESS = 6.0
# This turns a real image onto the diagonal of the two channels, where smooth filters start.
_DIAGONAL = cmath.exp(0.25j * math.pi)


class MriReconstructor(MeasuredModel):
    """Reconstruct undersampled k-space, for any mask, size and units. It is not for clinical use.

    The network's two channels are the real and imaginary parts of the image. A smooth phase and
    the phase ramp of an off-centre echo are removed first. The level of each iteration follows the
    size of the last data correction, so it suits any sampling rate. That correction is divided by
    a learned power of the mask's density. The image is zero where no coil is sensitive.
    """

    measurements = (Fourier,)

    def __init__(self, network: UnrolledNetwork) -> None:
        super().__init__(network)
        if self.channels != 2:
            raise ValueError(f"network must have 2 channels, got {self.channels}")
        self.schedule = Schedule(network, _INITIAL_LEVELS)
        layer = cast(ConvDictionary, network.dictionaries[0])
        like, width = layer.atoms(), hint_channels(network.last_stage)
        self.compensation = nn.Parameter(like.new_full((network.iterations - 1,), _INITIAL_POWER))
        count = network.iterations - 1 if width else 0  # the first iteration gets no hint
        self.hints = nn.ModuleList(BrightnessHint(width, layer.stride, like) for _ in range(count))
        self.signal_update = DataConsistency()

    def forward(
        self,
        kspace: Tensor,
        mask: Tensor | None = None,
        coils: Tensor | None = None,
        *,
        centred: bool = False,
        sigma: float | Tensor = 0.0,
    ) -> Tensor:
        """Return the complex image (batch, 1, H, W) for k-space (batch, 1 or coils, H, W).

        The arguments follow ``Fourier``. Without a ``mask``, the nonzero entries are the measured
        ones. ``sigma`` is the RMS noise of an entry. If it is zero, the measured entries are kept.
        """
        return self._reconstruct(kspace, mask, coils, centred, sigma).signal

    def _call_forward(self, data: Tensor, measurement: Measurement, sigma: Sigma) -> Tensor:
        return cast(Tensor, self(data, **self._keywords(measurement, sigma)))

    def _call_encode(self, data: Tensor, measurement: Measurement, sigma: Sigma) -> Any:
        return self.encode(data, **self._keywords(measurement, sigma))

    def _keywords(self, measurement: Measurement, sigma: Sigma) -> dict[str, Any]:
        require_support(self, type(measurement))
        fourier, sigma = cast(Fourier, measurement), 0.0 if sigma is None else sigma
        if fourier.ndim not in (None, 2):
            raise ValueError(f"this model needs a 2-D Fourier transform, got ndim={fourier.ndim}")
        maps = {"mask": fourier.mask, "coils": fourier.coils}
        return {**maps, "centred": fourier.centred, "sigma": sigma}

    def encode(
        self,
        kspace: Tensor,
        mask: Tensor | None = None,
        coils: Tensor | None = None,
        *,
        centred: bool = False,
        sigma: float | Tensor = 0.0,
    ) -> tuple[Tensor, ...]:
        """Return the codes of the image's detail, in its units: (batch, maps, H, W) / stride."""
        _, codes, level = self._reconstruct(kspace, mask, coils, centred, sigma)
        return tuple(level * code for code in codes)

    def _reconstruct(
        self, kspace: Tensor, mask: Tensor | None, coils: Tensor | None, centred: bool, sigma: Sigma
    ) -> Reconstruction:
        precision = torch.promote_types(self.network.dictionaries[0].atoms().dtype, torch.cfloat)
        data, mask = _checked(kspace, mask, coils, centred)
        # Squares of raw values can overflow float32, so divide by the peak first.
        peak, gain = sample_peak(data.detach()), data.real.new_ones(())
        peak = torch.where(peak > 0, peak, 1.0)
        data = (data / per_sample(peak, data)).to(precision)
        sensitivities = None
        if coils is not None:
            sensitivities = Sensitivities.of(torch.as_tensor(coils, device=data.device), precision)
            coils, gain = sensitivities.maps, sensitivities.gain
        fourier = Fourier(mask, coils, centred).placed_like(data)
        start = fourier.starting_signal(data, data)
        size = _rms(start).clamp_min(torch.finfo(precision).tiny ** 0.5)
        data, start = data / per_sample(size, data), start / per_sample(size, start)
        noise = checked_sigma(torch.as_tensor(sigma, dtype=peak.dtype), peak[:, None, None, None])
        noise = (noise.flatten() / peak).to(size) / size
        known = mask.expand(data.shape).to(size).mean(1, keepdim=True)
        rate = known.mean((1, 2, 3))
        known = torch.fft.ifftshift(known, (2, 3)) if centred else known
        offset = echo_offset(torch.fft.fft2(start.detach()[:, 0]).abs())
        ramp = phase_ramp(offset, start)
        if readable_now(offset):
            _check_centring(offset, data, centred)
        demodulated = start * ramp.conj_physical()
        phase = _phase(demodulated) * ramp * _DIAGONAL.conjugate()
        domain = _MriDomain(
            phase.conj_physical(),
            # Where no coil is sensitive, the data cannot correct an estimate, which would drift.
            phase if sensitivities is None else phase * sensitivities.support,
            rate * start.shape[2:].numel(),
            _for_both_parts(_density(known).log()),
            (-self.compensation).unbind(),
            tuple((hint, hint.weight) for hint in cast(list[BrightnessHint], self.hints)),
            self,
        )
        steps = self.schedule((rate / _TYPICAL_RATE).log())
        # There is no correction yet, so the finest detail estimates the first error.
        error = _rms(high_pass(demodulated, size.new_full((), 0.1))) / rate.sqrt()
        spectrum = _spectrum(start)
        if coils is None:
            measured = spectrum if centred else torch.view_as_real(data).flatten(-2)
            sampling = Mask(_for_both_parts(known) > 0)
            problem = InverseProblem(measured, sampling, noise, steps, domain)
        else:
            if centred:  # Shifting once here spares four shifts of every coil in each step.
                mask = fourier.mask[(None,) * (4 - fourier.mask.ndim)]
                data, mask, coils = (torch.fft.ifftshift(x, (-2, -1)) for x in (data, mask, coils))
                fourier = Fourier(mask, coils).placed_like(data)
            kind = _CentredCoilProblem if centred else _CoilProblem
            problem = kind(data, fourier, noise, steps, domain)
        spectrum, codes, level = self._iterate(problem, spectrum, error)
        signal = _image(spectrum)
        unit = per_sample(size * peak / gain, signal) * per_sample(data.flatten(1).any(1), signal)
        signal = signal if sensitivities is None else sensitivities.image(signal, noise)
        return Reconstruction(signal * unit, codes, level * unit)


class _MriDomain(NamedTuple):
    """The network sees the real and imaginary parts of the image times ``demodulation``.

    Signals are spectra, as ``_spectrum`` gives them. The mask and G are then both diagonal, so an
    iteration takes one FFT in each direction.
    """

    demodulation: Tensor
    modulation: Tensor
    measured_entries: Tensor
    log_density: Tensor
    powers: tuple[Tensor, ...]
    # The weights are read once, so that a checkpoint's recomputation uses the same tensors.
    hints: tuple[tuple[BrightnessHint, Tensor], ...]
    model: ImageModel

    def to_planes(self, signal: Tensor) -> Tensor:
        planes = torch.view_as_real(_image(signal) * self.demodulation).squeeze(1).movedim(-1, 1)
        return self.model.padded(planes.contiguous(), pad=False)

    def to_signal(self, planes: Tensor) -> Tensor:
        height, width = self.modulation.shape[2:]
        parts = planes[..., :height, :width].movedim(1, -1)
        parts = parts.clone(memory_format=torch.contiguous_format)
        return _spectrum(torch.view_as_complex(parts)[:, None] * self.modulation)

    def error(self, correction: Tensor) -> Tensor:
        return (squared_norm(correction.detach()) / self.measured_entries).sqrt()

    def precondition(self, iteration: int, correction: Tensor) -> Tensor:
        return correction * (self.powers[iteration] * self.log_density).exp()

    def hint(self, iteration: int, planes: Tensor) -> Tensor | None:
        if not self.hints:
            return None
        module, weight = self.hints[iteration]
        return cast(Tensor, module(planes.sum(1, True) / 2**0.5, weight))


class _CoilProblem(InverseProblem):
    """Coils multiply the image, so their z₀-update leaves the spectrum.

    Gradients flow through its conjugate gradient steps. A step stores no tensor for each coil.
    """

    def solve(self, index: int, prior: Tensor, level: Tensor) -> Tensor:
        return _spectrum(InverseProblem.solve(self, index, _image(prior), level))

    def inexact_solve(self, weight: Tensor, start: Tensor, stop_early: bool) -> SignalSolve:
        fourier, one = self.measurement, weight.new_ones(())
        equations = NormalEquations(fourier, fourier.adjoint, one, weight)
        return equations.unrolled_solve(start, stop_early=stop_early)


class _CentredCoilProblem(_CoilProblem):
    """The data and the measurement have their origin first, and the image has it in the middle."""

    def solve(self, index: int, prior: Tensor, level: Tensor) -> Tensor:
        image = InverseProblem.solve(self, index, torch.fft.ifftshift(_image(prior), (2, 3)), level)
        return _spectrum(torch.fft.fftshift(image, (2, 3)))


def _spectrum(image: Tensor) -> Tensor:
    """Return (batch, 1, H, 2W), where real and imaginary parts alternate. Compilers fuse those."""
    return torch.view_as_real(torch.fft.fft2(image, norm="ortho")).flatten(-2)


def _image(spectrum: Tensor) -> Tensor:
    values = torch.view_as_complex(spectrum.unflatten(-1, (-1, 2)))
    return cast(Tensor, torch.fft.ifft2(values, norm="ortho"))


def _for_both_parts(values: Tensor) -> Tensor:
    return torch.stack([values, values], -1).flatten(-2)


def _checked(
    kspace: Tensor, mask: Tensor | None, coils: Tensor | None, centred: bool
) -> tuple[Tensor, Tensor]:
    """Check the arguments, and return the measured entries and the mask."""
    if not isinstance(kspace, Tensor) or kspace.ndim != 4 or not kspace.is_complex():
        found = f"{kspace.dtype} {tuple(kspace.shape)}" if hasattr(kspace, "shape") else kspace
        raise ValueError(f"kspace must be a complex tensor (batch, coils, H, W), got {found}")
    if coils is None and kspace.shape[1] > 1:
        raise ValueError(
            f"kspace has {kspace.shape[1]} coils on its second axis: give their sensitivities as "
            "coils, or put slices on the first axis"
        )
    mask = (kspace != 0).any(1, keepdim=True) if mask is None else mask
    fourier = Fourier(mask, coils, centred).to(kspace.device)
    data = fourier.observed(kspace)
    if readable_now(data):
        require_finite("kspace", data)
        if coils is not None:
            require_finite("coils", torch.as_tensor(coils))
        if not fourier.mask.expand(data.shape).flatten(1).any(1).all():
            raise ValueError("the mask leaves nothing known of a slice: true means measured")
    return data, fourier.mask


def _check_centring(offset: Tensor, data: Tensor, centred: bool) -> None:
    """Warn if both the echo and the energy are nearer to the edge of k-space than to its centre."""
    sides = data.shape[2:]
    is_far = any(
        4 * abs(at) > n for row in offset.tolist() for at, n in zip(row, sides, strict=True)
    )
    if is_far and (axes := miscentred_axes(data.detach(), centred)):
        remedy = f"pass centred={not centred}" if len(axes) == 2 else "fftshift it along that axis"
        warnings.warn(
            f"kspace has its energy {'at the ends' if centred else 'in the middle'} of "
            f"{' and '.join(axes)}, which gives a wrong image: {remedy}",
            CentringWarning,
            stacklevel=1,
        )


def _rms(values: Tensor) -> Tensor:
    return (squared_norm(torch.view_as_real(values.detach())) / values[0].numel()).sqrt()


def _density(known: Tensor) -> Tensor:
    """Return the share of k-space that is measured around each frequency."""
    rows, columns = (
        torch.fft.fftfreq(n, 1 / n, device=known.device, dtype=known.dtype) for n in known.shape[2:]
    )
    window = (-2 * (math.pi * _DENSITY_WIDTH) ** 2 * (rows[:, None] ** 2 + columns**2)).exp()
    density: Tensor = torch.fft.ifft2(scaled(torch.fft.fft2(known), window)).real
    return density.clamp_min(_MIN_DENSITY)


def _phase(image: Tensor) -> Tensor:
    """Return the smooth phase, with unit modulus. It is 1 for a positive image."""
    image = low_pass(image.detach(), _PHASE_SMOOTHNESS, 3)
    # Where the image is dark, its phase is noise, so fall back to the phase of the mean.
    image = image + 0.2 * image.mean((2, 3), keepdim=True)
    return torch.where(image == 0, 1.0, image.sgn())
