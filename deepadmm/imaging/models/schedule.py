"""The learned scalars of each iteration of a model that holds its measurement."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.network import ADMMNet

_INITIAL_WEIGHT, _INITIAL_FLOOR = 0.25, 3e-4
# Training has few problems beyond this, so the trend is not extrapolated further.
_MAX_EASE = 1.5
_NAMES = (
    *("log_base", "log_slope", "log_weight", "log_floor"),
    *("dual", "returned", "overshoot", "momentum"),
)


class StepParameters(NamedTuple):
    """Each field has a tensor (batch,) for each iteration. ``DataConsistency`` defines them."""

    base: Sequence[Tensor]
    slope: Sequence[Tensor]
    weight: Sequence[Tensor]
    floor: Sequence[Tensor]
    dual: Sequence[Tensor]
    returned: Sequence[Tensor]
    gain: Sequence[Tensor]
    momentum: Sequence[Tensor]

    def level(self, index: int, error: Tensor) -> Tensor:
        """Return ``ℓ = hypot(base, slope · error)``."""
        return torch.hypot(self.base[index], self.slope[index] * error)

    def prior_weight(self, index: int, sigma: Tensor, level: Tensor) -> Tensor:
        """Return ``κ = weight · σ²/ℓ² + floor``, the weight of the estimate against the data."""
        return self.weight[index] * (sigma / level).square() + self.floor[index]


class Schedule(nn.Module):
    """Each scalar is ``usual + trend · ease``, because easy and hard problems need different steps.

    ``levels`` holds the initial values of the first and the last ``base``.
    """

    def __init__(self, network: ADMMNet, levels: tuple[float, float]) -> None:
        super().__init__()
        like, count = network.dictionaries[0].atoms(), network.iterations
        initial = (
            torch.linspace(math.log(levels[0]), math.log(levels[1]), count).to(like),
            like.new_zeros(count),
            like.new_full((count + 1,), _INITIAL_WEIGHT).log(),
            like.new_full((count + 1,), _INITIAL_FLOOR).log(),
            like.new_zeros(count),
            *(like.new_zeros(count - 1) for _ in range(3)),
        )
        self.usual, self.trend = nn.Module(), nn.Module()
        for name, values in zip(_NAMES, initial, strict=True):
            self.usual.register_parameter(name, nn.Parameter(values))
            self.trend.register_parameter(name, nn.Parameter(torch.zeros_like(values)))

    def forward(self, ease: Tensor) -> StepParameters:
        """``ease`` (batch,) is the log of the measured share, relative to a typical problem."""
        ease = ease.clamp(-_MAX_EASE, _MAX_EASE)
        pairs = ((getattr(self.usual, name), getattr(self.trend, name)) for name in _NAMES)
        *logs, dual, returned, overshoot, momentum = (
            usual[:, None] + trend.outer(ease) for usual, trend in pairs
        )
        tables = *(log.exp() for log in logs), dual, returned, 1 + overshoot, momentum
        # Indexing row by row would allocate a whole table for the gradient of each row.
        return StepParameters(*(table.unbind() for table in tables))
