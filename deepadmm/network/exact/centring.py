"""A smooth part takes any constant for free, so the dual's y₁ must have no mean."""

import torch
from torch import Tensor

from deepadmm.network.exact.data_term import DataTerm
from deepadmm.utils.tensors import conjugate_gradients, sample_norm, spatial_axes

_ROUNDING = 10


def centred(signal: Tensor) -> Tensor:
    """Without each channel's mean."""
    return signal - _mean(signal)


def centred_multiplier(multiplier: Tensor, term: DataTerm) -> Tensor:
    """The nearest λ for which ``Wᴴλ`` has no mean."""
    force = term.back(multiplier)
    means, eps = _mean(force), torch.finfo(force.dtype).eps
    noise = _ROUNDING * eps * sample_norm(force) * (means.numel() / force.numel()) ** 0.5

    def constants(levels: Tensor) -> Tensor:
        return term.measure(levels.expand_as(force).contiguous())

    levels = conjugate_gradients(lambda v: _mean(term.back(constants(v))), means, within=noise)
    return multiplier - constants(levels)


def _mean(signal: Tensor) -> Tensor:
    return signal.mean(spatial_axes(signal), keepdim=True)
