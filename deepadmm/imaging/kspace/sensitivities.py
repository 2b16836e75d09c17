"""Coil sensitivities in any units and of any range, made fit for the MRI model."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.utils.tensors import per_sample, squared_modulus

# Of the greatest root sum of squares. Under this share the model's learned steps are unstable.
_WEAK = 0.3
_MOST_BOOST = 10.0
# A pixel counts as background below this many times the noise, or this share of the image's RMS.
_NOISE_FLOOR, _ERROR_FLOOR = 4.0, 0.03


class Sensitivities(NamedTuple):
    """The given sensitivities are ``gain · maps / boost``, so the model finds image / ``boost``.

    ``boost`` is 1 except where all coils are weak. ``support`` is 1 except where they stay weak
    after it, and falls to 0 with their energy.
    """

    maps: Tensor
    gain: Tensor
    boost: Tensor
    support: Tensor

    @classmethod
    def of(cls, coils: Tensor, precision: torch.dtype) -> "Sensitivities":
        """``coils`` is (coils, H, W), or has a batch axis before those."""
        # Squares of raw units can leave float32's range, so the peak goes first.
        most = coils.abs().amax()
        coils = (coils / torch.where(most > 0, most, 1.0)).to(precision)
        total = torch.linalg.vector_norm(coils, dim=-3, keepdim=True)
        gain = total.detach().amax().clamp_min(1)
        energy = (total / (_WEAK * gain)).square()
        boost = energy.clamp(_MOST_BOOST**-2, 1).rsqrt()
        support = (energy * _MOST_BOOST**2).clamp_max(1)
        return cls(coils * (boost / gain), gain * most, boost, support)

    def image(self, found: Tensor, sigma: Tensor) -> Tensor:
        """``boost · found``, except for the background, whose noise would be amplified.

        ``found`` has an RMS of about 1, and ``sigma`` (batch,) is in its units.
        """
        power = squared_modulus(found)
        floor = per_sample((_NOISE_FLOOR * sigma).square() + _ERROR_FLOOR**2, power)
        return found * (self.support * (1 + (self.boost - 1) * power / (power + floor)))
