"""The learned scalars that lead an image model from a rough guess to its answer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.network import ADMMNet

_FIRST_WEIGHT, _FIRST_FLOOR = 0.25, 3e-4
# Training sees little beyond this, so a trend goes no further.
_MOST_EASE = 1.5
_NAMES = (
    *("log_base", "log_slope", "log_weight", "log_floor"),
    *("dual", "returned", "overshoot", "momentum"),
)


class Steps(NamedTuple):
    """Each holds (batch,) for every step. ``measured.py`` has their equations."""

    base: Sequence[Tensor]
    slope: Sequence[Tensor]
    weight: Sequence[Tensor]
    floor: Sequence[Tensor]
    dual: Sequence[Tensor]
    returned: Sequence[Tensor]
    gain: Sequence[Tensor]
    momentum: Sequence[Tensor]

    def level(self, index: int, cue: Tensor) -> Tensor:
        """``ℓ = hypot(base, slope · cue)``."""
        return torch.hypot(self.base[index], self.slope[index] * cue)

    def trust(self, index: int, sigma: Tensor, level: Tensor) -> Tensor:
        """κ, how much the estimate counts against the data."""
        return self.weight[index] * (sigma / level).square() + self.floor[index]


class Schedule(nn.Module):
    """Each scalar is ``usual + trend · ease``, since a mild problem wants other steps than a hard.

    ``levels`` are the first and the last base to start from.
    """

    def __init__(self, network: ADMMNet, levels: tuple[float, float]) -> None:
        super().__init__()
        like, count = network.dictionaries[0].atoms(), network.iterations
        first = (
            torch.linspace(math.log(levels[0]), math.log(levels[1]), count).to(like),
            like.new_zeros(count),
            like.new_full((count + 1,), _FIRST_WEIGHT).log(),
            like.new_full((count + 1,), _FIRST_FLOOR).log(),
            like.new_zeros(count),
            *(like.new_zeros(count - 1) for _ in range(3)),
        )
        self.usual, self.trend = nn.Module(), nn.Module()
        for name, values in zip(_NAMES, first, strict=True):
            self.usual.register_parameter(name, nn.Parameter(values))
            self.trend.register_parameter(name, nn.Parameter(torch.zeros_like(values)))

    def forward(self, ease: Tensor) -> Steps:
        """``ease`` (batch,) is the logarithm of how much is measured, against a usual problem."""
        ease = ease.clamp(-_MOST_EASE, _MOST_EASE)
        pairs = ((getattr(self.usual, name), getattr(self.trend, name)) for name in _NAMES)
        *logs, dual, returned, overshoot, momentum = (
            usual[:, None] + trend.outer(ease) for usual, trend in pairs
        )
        tables = *(log.exp() for log in logs), dual, returned, 1 + overshoot, momentum
        # Each row that was picked by its index would fill in a whole table as its gradient.
        return Steps(*(table.unbind() for table in tables))
