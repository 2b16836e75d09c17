"""Image models that hold their measurement, so that one set of weights serves every mask or kernel.

Iteration k is one of the network's, on the signal p at the level ℓ, and then the update of z₀::

    e  = D z + c                                 the codes' estimate, with its smooth part
    z₀ = argmin ‖Wz₀ − s‖² + κ ‖z₀ − e + g r‖²   r = p − e, and κ = weight · σ²/ℓ² + floor
    p  = e + (1 + t) G(z₀ − e) + h r + m (z₀ − last z₀)
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.imaging.models import ImageModel
from deepadmm.layers.state import Observation
from deepadmm.measurements import Measurement
from deepadmm.network import ADMMNet

_FIRST_WEIGHT, _FIRST_FLOOR = 0.25, 3e-4
# Of an update of z₀ that has no closed form. Each leaves about a quarter of the error.
_ROUGH_SOLVES = 2


class Coordinates(NamedTuple):
    """From a signal to the planes (samples, channels, H, W) that the network sees, and back."""

    enter: Callable[[Tensor], Tensor]
    leave: Callable[[Tensor], Tensor]


class Schedule(nn.Module):
    """The learned scalars of the equations above. The level is ``ℓ = hypot(base, slope · cue)``.

    ``levels`` are the first and the last base to start from. It runs the first ``share`` of the
    network's iterations.
    """

    def __init__(self, network: ADMMNet, levels: tuple[float, float], share: float = 1.0) -> None:
        super().__init__()
        self.network_iterations = network.iterations
        like, count = network.dictionaries[0].atoms(), max(round(share * network.iterations), 1)
        first, last = map(math.log, levels)
        self.log_base = nn.Parameter(torch.linspace(first, last, count).to(like))
        self.log_slope = nn.Parameter(like.new_zeros(count))
        self.log_weight = nn.Parameter(like.new_full((count + 1,), _FIRST_WEIGHT).log())
        self.log_floor = nn.Parameter(like.new_full((count + 1,), _FIRST_FLOOR).log())
        self.dual = nn.Parameter(like.new_zeros(count))
        self.returned, self.overshoot, self.momentum = (
            nn.Parameter(like.new_zeros(count - 1)) for _ in range(3)
        )

    def level(self, index: int, cue: Tensor) -> Tensor:
        return torch.hypot(self.log_base[index].exp(), self.log_slope[index].exp() * cue)

    def trust(self, index: int, sigma: Tensor, level: Tensor) -> Tensor:
        """κ, how much the estimate counts against the data."""
        noise = self.log_weight[index].exp() * (sigma / level).square()
        return noise + self.log_floor[index].exp()


class Restored(NamedTuple):
    """The ``codes`` are in units of their ``level``."""

    signal: Tensor
    codes: tuple[Tensor, ...]
    level: Tensor


class MeasuredModel(ImageModel):
    """What ``Reconstructor`` and ``MriReconstructor`` share."""

    def __init__(self, network: ADMMNet) -> None:
        super().__init__(network)
        if network.last_stage.smooth is None:
            raise ValueError("network needs a smooth part, since nothing else takes the brightness")
        if network.dictionaries[0].atoms().is_complex():
            raise ValueError("network must have real dictionaries")

    def _iterate(
        self,
        schedule: Schedule,
        observation: Observation,
        start: Tensor,
        coordinates: Coordinates,
        sigma: Tensor,
        cue: Callable[[Tensor], Tensor],
        compensated: Callable[[int, Tensor], Tensor] = lambda _, correction: correction,
    ) -> Restored:
        """``sigma`` is (batch,). Of the data's correction z₀ − e, ``cue`` gives the level's cue.

        ``compensated`` is G, at an iteration.
        """
        if (learned := schedule.network_iterations) != self.network.iterations:
            raise ValueError(
                f"this model has learned {learned} iterations, and its network runs "
                f"{self.network.iterations}"
            )
        network, (data, measurement, _) = self.network, observation
        assert measurement is not None
        level = schedule.level(0, cue(start))
        signal = shown = self._update(measurement, data, start, schedule.trust(0, sigma, level))
        seen = coordinates.enter(shown)
        unit = _for_planes(level, seen)

        def steer(k: int, fit: Tensor) -> tuple[Tensor, Tensor | None]:
            nonlocal signal, shown, level, unit
            estimate = coordinates.leave(unit * fit)
            removed, last = shown - estimate, signal
            trust = schedule.trust(k + 1, sigma, level)
            signal = self._update(measurement, data, estimate - schedule.dual[k] * removed, trust)
            if k + 1 == len(schedule.dual):
                return fit, None
            shown = (
                estimate
                + (1 + schedule.overshoot[k]) * compensated(k, signal - estimate)
                + schedule.returned[k] * removed
                + schedule.momentum[k] * (signal - last)
            )
            level = schedule.level(k + 1, cue(signal - estimate))
            earlier, unit = unit, _for_planes(level, fit)
            return coordinates.enter(shown) / unit, earlier / unit

        codes = network.unrolled_state(
            seen / unit, None, steer=steer, count=len(schedule.dual)
        ).codes
        return Restored(signal, codes, unit)

    def _update(self, measurement: Measurement, data: Tensor, fit: Tensor, trust: Tensor) -> Tensor:
        one = trust.new_ones(())
        needs_graph = torch.is_grad_enabled() and (self.training or data.requires_grad)
        if not measurement.is_sampled or needs_graph:
            return measurement.weighted_signal_solve(one, 1 / trust, fit)(fit, data)
        with torch.no_grad():
            solve = measurement.rough_signal_solve(one, 1 / trust, fit, fit)
            return [solve(fit, data) for _ in range(_ROUGH_SOLVES)][-1]


def _for_planes(level: Tensor, planes: Tensor) -> Tensor:
    return level.repeat_interleave(len(planes) // len(level))[:, None, None, None]
