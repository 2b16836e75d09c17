"""A measurement with missing entries."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Amount, Measurement, SignalSolve, require_broadcast
from deepadmm.measurements.constants import matched
from deepadmm.utils.checks import readable_now, shareable
from deepadmm.utils.tensors import per_sample


class Mask(Measurement):
    """W keeps the entries where ``mask`` is true. The other entries of s are ignored, even NaN.

    ``mask`` broadcasts to the signal, so the samples can share a mask or have one each.
    """

    mask: Tensor

    def __init__(
        self, mask: Tensor, *, weight: Amount = None, loss: str = "l2", radius: Amount = None
    ) -> None:
        super().__init__(weight=weight, loss=loss, radius=radius)
        self.register_buffer("mask", boolean_mask(mask))

    def forward(self, signal: Tensor) -> Tensor:
        return masked(self.mask, signal)

    def adjoint(self, data: Tensor) -> Tensor:
        return self.forward(data)

    def observed(self, data: Tensor) -> Tensor:
        return masked(self.mask, data)

    _closed_form_of = (forward,)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        mask, weight = matched(self.mask, like), per_sample(weight, like)
        blend = (weight / (mu + weight) * mask).to(like.dtype)
        return lambda fit, data: torch.lerp(fit.to(like.dtype), data.to(like.dtype), blend)


def masked(mask: Tensor, values: Tensor) -> Tensor:
    require_broadcast("mask", mask, values)
    return torch.where(matched(mask, values), values, 0)


def boolean_mask(mask: Tensor) -> Tensor:
    mask = torch.as_tensor(shareable(mask))
    if mask.dtype != torch.bool and readable_now(mask) and ((mask != 0) & (mask != 1)).any():
        raise ValueError("mask must hold only 0 and 1, or be boolean")
    return mask.bool()
