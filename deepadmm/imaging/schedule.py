"""The learned scalars that lead an image model from a rough guess to its answer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.network import ADMMNet

_FIRST_WEIGHT, _FIRST_FLOOR = 0.25, 3e-4
# Training sees little beyond this, so a trend goes no further.
_MOST_EASE = 1.5


class Steps(NamedTuple):
    """Each is (steps, batch). ``deepadmm.imaging.measured`` has their equations."""

    log_base: Tensor
    log_slope: Tensor
    log_weight: Tensor
    log_floor: Tensor
    dual: Tensor
    returned: Tensor
    overshoot: Tensor
    momentum: Tensor

    def level(self, index: int, cue: Tensor) -> Tensor:
        """``ℓ = hypot(base, slope · cue)``."""
        return torch.hypot(self.log_base[index].exp(), self.log_slope[index].exp() * cue)

    def trust(self, index: int, sigma: Tensor, level: Tensor) -> Tensor:
        """κ, how much the estimate counts against the data."""
        noise = self.log_weight[index].exp() * (sigma / level).square()
        return noise + self.log_floor[index].exp()


class Schedule(nn.Module):
    """Each scalar is ``usual + trend · ease``, since a mild problem wants other steps than a hard.

    ``levels`` are the first and the last base to start from.
    """

    def __init__(self, network: ADMMNet, levels: tuple[float, float]) -> None:
        super().__init__()
        like, count = network.dictionaries[0].atoms(), network.iterations
        first = Steps(
            torch.linspace(math.log(levels[0]), math.log(levels[1]), count).to(like),
            like.new_zeros(count),
            like.new_full((count + 1,), _FIRST_WEIGHT).log(),
            like.new_full((count + 1,), _FIRST_FLOOR).log(),
            like.new_zeros(count),
            *(like.new_zeros(count - 1) for _ in range(3)),
        )
        self.usual, self.trend = nn.Module(), nn.Module()
        for name, values in first._asdict().items():
            self.usual.register_parameter(name, nn.Parameter(values))
            self.trend.register_parameter(name, nn.Parameter(torch.zeros_like(values)))

    def forward(self, ease: Tensor) -> Steps:
        """``ease`` (batch,) is the logarithm of how much is measured, against a usual problem."""
        ease = ease.clamp(-_MOST_EASE, _MOST_EASE)
        pairs = ((getattr(self.usual, name), getattr(self.trend, name)) for name in Steps._fields)
        return Steps(*(usual[:, None] + trend.outer(ease) for usual, trend in pairs))
