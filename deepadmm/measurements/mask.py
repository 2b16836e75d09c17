"""Missing entries."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, require_broadcast
from deepadmm.solver.checks import readable_now
from deepadmm.solver.tensors import LinearMap, per_sample


class Mask(Measurement):
    """W keeps the entries where ``mask`` is true. The rest of s is ignored, even NaN.

    ``mask`` broadcasts to the signal, so it may be shared or have one entry for each sample.
    """

    mask: Tensor

    def __init__(self, mask: Tensor, *, weight: float | None = None) -> None:
        super().__init__(weight=weight)
        self.register_buffer("mask", boolean_mask(mask))

    def forward(self, signal: Tensor) -> Tensor:
        require_broadcast("mask", self.mask, signal)
        return torch.where(self.mask.to(signal.device), signal, 0)

    def adjoint(self, data: Tensor) -> Tensor:
        return self.forward(data)

    def observed(self, data: Tensor) -> Tensor:
        return self.forward(data)

    def normal_inverse(self, mu: Tensor, weight: Tensor, like: Tensor) -> LinearMap:
        diagonal = mu + per_sample(weight, like) * self.mask.to(like.device)
        return lambda signal: signal / diagonal


def boolean_mask(mask: Tensor) -> Tensor:
    mask = torch.as_tensor(mask)
    if mask.dtype != torch.bool and readable_now(mask) and ((mask != 0) & (mask != 1)).any():
        raise ValueError("mask must hold only 0 and 1, or be boolean")
    return mask.bool()
