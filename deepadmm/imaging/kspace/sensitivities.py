"""Rescales coil sensitivities of any units and dynamic range for the MRI model."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.utils.tensors import per_sample, squared_modulus

# Below this fraction of the largest root sum of squares, the model's learned steps are unstable.
_WEAK = 0.3
_MAX_BOOST = 10.0
# A pixel is background below this multiple of the noise, or this fraction of the image's RMS.
_NOISE_FLOOR, _ERROR_FLOOR = 4.0, 0.03


class Sensitivities(NamedTuple):
    """The given sensitivities equal ``gain · maps / boost``, so the model finds image / boost.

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
