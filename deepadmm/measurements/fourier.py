"""A sampled Fourier transform, with optional coil sensitivities."""

import warnings
from typing import Any

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, Sampled, SignalSolve
from deepadmm.measurements.constants import matched
from deepadmm.measurements.mask import boolean_mask, masked
from deepadmm.utils.checks import floating_tensor, positive_integer
from deepadmm.utils.tensors import cast_to, per_sample, scaled, squared_modulus, unexpanded, widened

# If a mask has at most this many rows, they are taken for channels or samples, not for an image's.
_MAX_CHANNELS = 3
# The starting signal is divided by at least this fraction of the coils' peak energy.
_MIN_COIL_ENERGY = 1e-2


class Fourier(Measurement):
    """``s = mask ⊙ fftn(coils ⊙ z₀, norm="ortho")``. z₀ is real unless the dictionary is complex.

    Args:
        mask: True at the measured entries of s, to which it broadcasts. The rest are ignored.
        coils: Real or complex sensitivities, as (coils, *size) or (batch, coils, *size). z₀ is then
            (batch, 1, *size), and s is (batch, coils, *size).
        centred: If false, frequency zero comes first, as in ``torch.fft``. If true, the transform
            is ``fftshift(fftn(ifftshift(·)))``, as in fastMRI. Frequency zero and the image's
            origin are then both at ``n // 2``.
        ndim: How many of the last axes are transformed. The default is all axes after the channels,
            or the last axis of (batch, size).
    """

    mask: Tensor
    coils: Tensor | None
    ndim: int | None = None
    centred = False  # early pickles of version 0.1 lack it

    def __init__(
        self,
        mask: Tensor,
        coils: Tensor | None = None,
        centred: bool = False,
        *,
        weight: Amount = None,
        loss: str = "l2",
        radius: Amount = None,
        ndim: int | None = None,
    ) -> None:
        super().__init__(weight=weight, loss=loss, radius=radius)
        if loss == "poisson":
            raise ValueError("loss='poisson' needs real counts, and Fourier's data is complex")
        if centred not in (True, False):
            raise ValueError(f"centred must be True or False, got {centred!r}")
        self.register_buffer("mask", boolean_mask(mask))
        self.register_buffer("coils", None if coils is None else floating_tensor("coils", coils))
        self.centred = bool(centred)
        self.ndim = None if ndim is None else positive_integer("ndim", ndim)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "coils"):  # early pickles of version 0.1 lack it
            self.register_buffer("coils", None)

    def forward(self, signal: Tensor) -> Tensor:
        return self.observed(self._whole(signal))

    def adjoint(self, data: Tensor) -> Tensor:
        return self._whole_adjoint(self.observed(data))

    def observed(self, data: Tensor) -> Tensor:
        if self.coils is not None:
            self._require_coils_fit(self.coils, data, is_data=True)
        return masked(self.mask, data)

    _closed_form_of = (forward, observed)

    @property
    def is_sampled(self) -> bool:
        return self.coils is not None and self.closed_form_holds()

    def sampled_form(self, like: Tensor) -> Sampled:
        """A transforms every coil's image, so ``AᴴA = Σ|coils|²``. P is the mask."""
        energy, dtype = self._coil_energy(like), torch.promote_types(like.dtype, torch.float32)

        def solver(mu: Tensor, weight: Tensor) -> SignalSolve:
            shift = mu / per_sample(weight, like)
            scale = 1 / (shift + energy)
            return lambda fit, y: scale * (shift * fit + cast_to(self._whole_adjoint(y), dtype))

        return Sampled(self._whole, solver, self.observed, self.observed)

    def starting_signal(self, data: Tensor, like: Tensor) -> Tensor:
        """Return ``Wᴴs / Σ|coils|²``, which has the image's scale for any scale of the coils."""
        signal = super().starting_signal(data, like)
        if not self.is_sampled:
            return signal
        energy = self._coil_energy(signal)
        least = _MIN_COIL_ENERGY * energy.amax(list(range(2 - signal.ndim, 0)), keepdim=True)
        return signal / energy.maximum(least).clamp_min(torch.finfo(energy.dtype).tiny)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        """Return the z₀-update for the case without coils."""
        axes, mask, weight = self._axes(like), matched(self.mask, like), per_sample(weight, like)
        if like.is_complex():
            gains = weight / (mu + weight)
        else:  # a real signal ties each frequency to its negative
            sampled = mask.to(mu.dtype).expand(like.shape)
            steps = [1 - like.shape[axis] % 2 if self.centred else 1 for axis in axes]
            sampled = (sampled + sampled.flip(axes).roll(steps, axes)) / 2
            gains = weight / (mu + weight * torch.where(mask, sampled, 1.0))

        def solve(fit: Tensor, data: Tensor) -> Tensor:
            residual = torch.where(mask, data - self._transform(fit, axes), 0)
            correction = self._transform(scaled(residual, gains), axes, inverse=True)
            return fit + (correction if like.is_complex() else correction.real)

        return solve

    def _whole(self, signal: Tensor) -> Tensor:
        if self.coils is not None:
            self._require_coils_fit(self.coils, signal, is_data=False)
            signal = widened(signal) * matched(self.coils, signal)
        return self._transform(signal, self._axes(signal))

    def _whole_adjoint(self, spectra: Tensor) -> Tensor:
        images = self._transform(spectra, self._axes(spectra), inverse=True)
        if self.coils is None:
            return images
        return (matched(self.coils, images).conj() * images).sum(1, keepdim=True)

    def _transform(self, values: Tensor, axes: list[int], *, inverse: bool = False) -> Tensor:
        transform, values = torch.fft.ifftn if inverse else torch.fft.fftn, widened(values)
        values = torch.fft.ifftshift(values, axes) if self.centred else unexpanded(values)
        values = transform(values, dim=axes, norm="ortho")
        return torch.fft.fftshift(values, axes) if self.centred else unexpanded(values)

    def _coil_energy(self, like: Tensor) -> Tensor:
        assert self.coils is not None
        self._require_coils_fit(self.coils, like, is_data=False)
        return squared_modulus(matched(self.coils, like)).sum(1 - like.ndim, keepdim=True)

    def _require_coils_fit(self, coils: Tensor, values: Tensor, *, is_data: bool) -> None:
        own, shape, count = coils.shape, values.shape, self.ndim or values.ndim - 2
        fits = 0 < count <= values.ndim - 2 and 0 <= values.ndim - coils.ndim <= 1
        if fits:
            # Along an axis that is not transformed, such as time, the coils may stay the same.
            free = [i for i in range(-coils.ndim, -count) if i != 1 - values.ndim]
            fits = own[-count:] == shape[-count:]
            fits = fits and all(own[i] == shape[i] or own[i] == 1 for i in free)
            fits = fits and shape[1] == (own[1 - values.ndim] if is_data else 1)
        if not fits:
            raise ValueError(
                f"coils of shape {tuple(own)} do not fit {'data' if is_data else 'a signal'} of "
                f"shape {tuple(shape)}. Coils are (coils, *size) or (batch, coils, *size), the "
                "signal is (batch, 1, *size), and the data is (batch, coils, *size)."
            )

    def _axes(self, signal: Tensor) -> list[int]:
        count = self.ndim or max(signal.ndim - 2, 1)
        if count > signal.ndim:
            raise ValueError(f"ndim is {count}, and the signal has shape {tuple(signal.shape)}")
        # Catch an image that lacks its batch or channel axis, and so looks like 1-D signals.
        is_1d_by_default = self.ndim is None and self.coils is None and count == 1
        if is_1d_by_default and self.mask.ndim > 1 and self.mask.shape[-2] > _MAX_CHANNELS:
            advice = (
                "Fourier would transform only the last axis of a signal of shape "
                f"{tuple(signal.shape)}, under a mask that looks like an image's. Give images as "
                "(batch, channels, H, W), or say how many axes to transform with ndim=2 or ndim=1."
            )
            if self.mask.ndim < signal.ndim:
                raise ValueError(advice)
            if not torch.compiler.is_compiling():  # a mask for each sample has this shape too
                warnings.warn(advice, stacklevel=1)
        return list(range(-count, 0))
