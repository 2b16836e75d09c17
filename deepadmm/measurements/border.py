"""The z₀-update of a valid blur, seen as a circular blur A whose data is unknown on a border.

For any border values, the circular z₀-update leaves the residual ``e = M(data − A·fit)``, where
``M = κ(AAᴴ + κ)⁻¹`` and κ = μ/w. The correct values make e zero on the border. Along each axis the
border is a band, on which M is a small matrix at each frequency of the other axes. The inverses of
these matrices precondition conjugate gradients, which then only have to resolve the corners.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from deepadmm.utils.tensors import LinearMap, conjugate_gradients, definite_inverse, sample_norm

# The steps stop when the border's residual has fallen by this factor, or after this many.
_TOLERANCE, _MAX_STEPS = 0.2, 20
# This many steps run without early stopping. Photographs with 7 to 31 taps needed one to four.
_FIXED_STEPS = 4


class Border:
    """``response`` is M on the grid of ``fftn``. ``margins`` maps each axis to (start, end)."""

    def __init__(
        self, response: Tensor, margins: Mapping[int, tuple[int, int]], like: Tensor
    ) -> None:
        self.axes, self.size = list(margins), like.shape[-len(margins) :]
        self.is_complex = like.is_complex()
        self.transform = torch.fft.fftn if self.is_complex else torch.fft.rfftn
        self.transform_back = torch.fft.ifftn if self.is_complex else torch.fft.irfftn
        self.response = response if self.is_complex else response[..., : self.size[-1] // 2 + 1]
        self.inside = torch.ones(self.size, dtype=torch.bool, device=like.device)
        self.bands: list[LinearMap] = []
        for axis, (before, after) in margins.items():
            if before + after:
                index = torch.arange(-after, before, device=like.device) % like.shape[axis]
                self.inside.index_fill_(axis, index, False)
                self.bands.append(self._band_inverse(response.detach(), axis, index))

    def correction(self, residual: Tensor, *, stop_early: bool) -> Tensor:
        """Return the change to the data, given ``data − A·fit``. It is zero off the border."""
        target = -self._on_border(residual)
        return conjugate_gradients(
            self._on_border,
            target,
            _MAX_STEPS if stop_early else _FIXED_STEPS,
            within=_TOLERANCE * sample_norm(target),
            precondition=lambda values: sum((band(values) for band in self.bands), 0 * values),
            stop_early=stop_early,
        )

    def _on_border(self, values: Tensor) -> Tensor:
        spectrum = self.transform(values, dim=self.axes) * self.response
        filtered: Tensor = self.transform_back(spectrum, self.size, self.axes)
        return filtered.masked_fill_(self.inside, 0)

    def _band_inverse(self, response: Tensor, axis: int, index: Tensor) -> LinearMap:
        others = [each for each in self.axes if each != axis]
        sizes = [self.size[each] for each in others]
        if others and not self.is_complex:
            response = response.narrow(others[-1], 0, sizes[-1] // 2 + 1)
        lags = torch.fft.ifft(response, dim=axis).movedim(axis, -1)
        inverse = definite_inverse(lags[..., (index[:, None] - index) % lags.shape[-1]])

        def apply(values: Tensor) -> Tensor:
            band = values.index_select(axis, index)
            band = self.transform(band, dim=others) if others else band.to(inverse.dtype)
            band = (inverse @ band.movedim(axis, -1)[..., None])[..., 0].movedim(-1, axis)
            band = self.transform_back(band, sizes, others) if others else band
            band = band if self.is_complex else band.real
            return torch.zeros_like(values).index_copy_(axis, index, band)

        return apply
