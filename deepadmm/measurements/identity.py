"""The identity measurement, which only adds a data term."""

import torch
from torch import Tensor

from deepadmm.measurements.base import Measurement, SignalSolve
from deepadmm.utils.tensors import per_sample


class Identity(Measurement):
    """W = I. Use it to choose a noisy signal's data term: ``Identity(weight=1, loss="l1")``."""

    def forward(self, signal: Tensor) -> Tensor:
        return signal

    def adjoint(self, data: Tensor) -> Tensor:
        return data

    _closed_form_of = (forward,)

    def _closed_solve(self, mu: Tensor, weight: Tensor, like: Tensor) -> SignalSolve:
        blend = per_sample(weight / (mu + weight), like).to(like.dtype)
        return lambda fit, data: torch.lerp(fit.to(like.dtype), data.to(like.dtype), blend)
