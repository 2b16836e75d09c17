"""Complex images from undersampled k-space."""

import cmath
import math
import warnings
from typing import cast

import torch
from torch import Tensor, nn

from deepadmm.dictionaries.smooth import high_pass, low_pass
from deepadmm.imaging.kspace.centring import (
    CentringWarning,
    echo_offset,
    miscentred_axes,
    phase_ramp,
)
from deepadmm.imaging.kspace.sensitivities import Sensitivities
from deepadmm.imaging.models.base import checked_sigma
from deepadmm.imaging.models.brightness import hints_for
from deepadmm.imaging.models.measured import Coordinates, MeasuredModel, Restored
from deepadmm.imaging.models.schedule import Schedule
from deepadmm.layers.state import Observation
from deepadmm.measurements import Fourier
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import readable_now, require_finite
from deepadmm.utils.tensors import per_sample, sample_peak, scaled, squared_norm

# In units of the zero-filled image's RMS.
_FIRST_LEVELS = 0.1, 0.01
_FIRST_POWER, _LEAST_DENSITY, _USUAL_RATE = 0.5, 0.05, 0.25
# In cycles a pixel: the width of the Gaussian window in which a mask's density is measured.
_DENSITY_WIDTH = 0.03
# γ of the smoothing whose phase is taken away: about six pixels.
_PHASE_SMOOTHNESS = 6.0
# So that a real image lies along the two channels' diagonal, where smooth filters start.
_DIAGONAL = cmath.exp(0.25j * math.pi)


class MriReconstructor(MeasuredModel):
    """Fills in k-space, for any mask, size and units. It is not for clinical use.

    The network's two channels are the image's real and imaginary parts, less a smooth phase and
    the ramp of an echo that is off centre. Each iteration's level follows the size of the data's
    last correction, and so suits any rate. That correction counts for more where the mask is
    sparse, by a learned power of its density. The image is zero where no coil is sensitive.
    """

    def __init__(self, network: ADMMNet) -> None:
        super().__init__(network)
        if self.channels != 2:
            raise ValueError(f"network must have 2 channels, got {self.channels}")
        self.schedule = Schedule(network, _FIRST_LEVELS)
        like = network.dictionaries[0].atoms()
        self.compensation = nn.Parameter(like.new_full((network.iterations - 1,), _FIRST_POWER))
        self.hints = hints_for(network)

    def forward(
        self,
        kspace: Tensor,
        mask: Tensor | None = None,
        coils: Tensor | None = None,
        *,
        centred: bool = False,
        sigma: float | Tensor = 0.0,
    ) -> Tensor:
        """The complex image (batch, 1, H, W), from (batch, 1 or coils, H, W) as ``Fourier`` has it.

        Without a ``mask``, the entries that are not zero are the measured ones. ``sigma`` is the
        RMS of the noise in an entry, in its units. At zero, the measured entries are kept.
        """
        return self._restore(kspace, mask, coils, centred, sigma).signal

    def encode(
        self,
        kspace: Tensor,
        mask: Tensor | None = None,
        coils: Tensor | None = None,
        *,
        centred: bool = False,
        sigma: float | Tensor = 0.0,
    ) -> tuple[Tensor, ...]:
        """The codes of the image's detail, in its units: (batch, maps, H, W) / stride."""
        _, codes, level = self._restore(kspace, mask, coils, centred, sigma)
        return tuple(level * code for code in codes)

    def _restore(
        self,
        kspace: Tensor,
        mask: Tensor | None,
        coils: Tensor | None,
        centred: bool,
        sigma: float | Tensor,
    ) -> Restored:
        precision = torch.promote_types(self.network.dictionaries[0].atoms().dtype, torch.cfloat)
        data, mask = _checked(kspace, mask, coils, centred)
        # Squares of raw units can leave float32's range, so the peak goes first.
        peak, gain = _peak(data), data.real.new_ones(())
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
        density = _density(torch.fft.ifftshift(known, (2, 3)) if centred else known)
        offset = echo_offset(torch.fft.fft2(start.detach()[:, 0]).abs())
        ramp = phase_ramp(offset, start)
        if readable_now(offset):
            _check_centring(offset, data, centred)
        demodulated = start * ramp.conj_physical()
        turn = _phase(demodulated) * ramp * _DIAGONAL.conjugate()
        # Where no coil sees, the data cannot correct an estimate, which would then drift.
        outward = turn if sensitivities is None else turn * sensitivities.support
        turn_back, powers, root_rate = (
            turn.conj_physical(),
            (-self.compensation).unbind(),
            rate.sqrt(),
        )
        log_density = density.log()

        def enter(signal: Tensor) -> Tensor:
            planes = torch.view_as_real(signal * turn_back).squeeze(1).movedim(-1, 1)
            return self._padded(planes.contiguous(), pad=False)

        def leave(planes: Tensor) -> Tensor:
            parts = planes[..., : start.shape[2], : start.shape[3]].movedim(1, -1)
            parts = parts.clone(memory_format=torch.contiguous_format)
            return torch.view_as_complex(parts)[:, None] * outward

        def cue(correction: Tensor | None) -> Tensor:
            if correction is None:  # there is no estimate yet, so the finest detail stands in
                correction = high_pass(demodulated, size.new_full((), 0.1))
            return _rms(correction) / root_rate

        def compensated(index: int, correction: Tensor) -> Tensor:
            return _filtered(correction, (powers[index] * log_density).exp())

        def hint(index: int, planes: Tensor) -> Tensor | None:
            return self.hints[index](planes.sum(1, True) / 2**0.5) if self.hints else None

        observation, coordinates = Observation(data, fourier), Coordinates(enter, leave)
        steps = self.schedule((rate / _USUAL_RATE).log())
        signal, codes, level = self._iterate(
            steps, observation, start, coordinates, noise, cue, compensated, hint
        )
        unit = per_sample(size * peak / gain, signal) * per_sample(data.flatten(1).any(1), signal)
        signal = signal if sensitivities is None else sensitivities.image(signal, noise)
        return Restored(signal * unit, codes, level * unit)


def _checked(
    kspace: Tensor, mask: Tensor | None, coils: Tensor | None, centred: bool
) -> tuple[Tensor, Tensor]:
    """The measured entries, and the mask."""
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
            raise ValueError("the mask leaves nothing known of a slice: it is true where measured")
    return data, fourier.mask


def _check_centring(offset: Tensor, data: Tensor, centred: bool) -> None:
    """Warn if an echo is nearer to the edge of k-space than to its centre, with the energy."""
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


def _peak(values: Tensor) -> Tensor:
    peak = sample_peak(values.detach())
    return torch.where(peak > 0, peak, 1.0)


def _rms(values: Tensor) -> Tensor:
    return (squared_norm(torch.view_as_real(values.detach())) / values[0].numel()).sqrt()


def _density(known: Tensor) -> Tensor:
    """The share that is measured around each frequency."""
    rows, columns = (
        torch.fft.fftfreq(n, 1 / n, device=known.device, dtype=known.dtype) for n in known.shape[2:]
    )
    window = (-2 * (math.pi * _DENSITY_WIDTH) ** 2 * (rows[:, None] ** 2 + columns**2)).exp()
    return _filtered(known, window).real.clamp_min(_LEAST_DENSITY)


def _filtered(values: Tensor, gains: Tensor) -> Tensor:
    return cast(Tensor, torch.fft.ifft2(scaled(torch.fft.fft2(values), gains)))


def _phase(image: Tensor) -> Tensor:
    """Of unit modulus. The smoothing's kernel is positive, so a positive image has none."""
    image = low_pass(image.detach(), _PHASE_SMOOTHNESS, 3)
    # Where the image is dark its phase is noise, so the whole image's takes over.
    image = image + 0.2 * image.mean((2, 3), keepdim=True)
    return torch.where(image == 0, 1.0, image.sgn())
