"""Image models that hold their measurement, so that one set of weights serves every mask or kernel.

Iteration k is one of the network's, on the signal p at the level ℓ, and then the update of z₀::

    e  = D z + c                                 the codes' estimate, with its smooth part
    z₀ = argmin ‖Wz₀ − s‖² + κ ‖z₀ − e + g r‖²   r = p − e, and κ = weight · σ²/ℓ² + floor
    p  = e + (1 + t) G(z₀ − e) + h r + m (z₀ − last z₀)
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.imaging.models.base import ImageModel
from deepadmm.imaging.models.schedule import Steps
from deepadmm.layers.state import Observation
from deepadmm.measurements import Measurement
from deepadmm.network import ADMMNet
from deepadmm.utils.tensors import per_sample

# Of an update of z₀ that has no closed form. Each leaves about a quarter of the error.
_ROUGH_SOLVES = 2
_REAL_VIEWS = torch.view_as_real, torch.view_as_complex


class Coordinates(NamedTuple):
    """From a signal to the planes (samples, channels, H, W) that the network sees, and back."""

    enter: Callable[[Tensor], Tensor]
    leave: Callable[[Tensor], Tensor]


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
        steps: Steps,
        observation: Observation,
        start: Tensor,
        coordinates: Coordinates,
        sigma: Tensor,
        cue: Callable[[Tensor | None], Tensor],
        compensated: Callable[[int, Tensor], Tensor] = lambda _, correction: correction,
        hint: Callable[[int, Tensor], Tensor | None] = lambda *_: None,
    ) -> Restored:
        """``sigma`` is (batch,). Of the data's correction z₀ − e, ``cue`` gives the level's cue.

        The first level has no correction to go by. At an iteration, ``compensated`` is G, and
        ``hint`` reads p's planes for the Context.
        """
        if (learned := len(steps.dual)) != self.network.iterations:
            raise ValueError(
                f"this model has learned {learned} iterations, and its network runs "
                f"{self.network.iterations}"
            )
        network, (data, measurement, _) = self.network, observation
        assert measurement is not None
        # Sums of complex signals run on their real and imaginary parts, which a compiler can fuse.
        parts, joined = _REAL_VIEWS if start.is_complex() else (_itself, _itself)
        level = steps.level(0, cue(None))
        first = _updated(measurement, data, start, steps.trust(0, sigma, level))
        signal = shown = parts(first)
        seen = coordinates.enter(first)
        unit = _for_planes(level, seen)

        def steer(k: int, fit: Tensor) -> tuple[Tensor | None, ...]:
            nonlocal signal, shown, level, unit
            estimate = parts(coordinates.leave(unit * fit))
            removed, last = shown - estimate, signal
            trust = steps.trust(k + 1, sigma, level)
            prior = estimate - per_sample(steps.dual[k], removed) * removed
            signal = parts(_updated(measurement, data, joined(prior), trust))
            if k + 1 == len(steps.dual):
                return fit, None
            correction = joined(signal - estimate)
            shown = (
                estimate
                + per_sample(steps.gain[k], last) * parts(compensated(k, correction))
                + per_sample(steps.returned[k], last) * removed
                + per_sample(steps.momentum[k], last) * (signal - last)
            )
            level = steps.level(k + 1, cue(correction))
            earlier, unit = unit, _for_planes(level, fit)
            planes, scale = coordinates.enter(joined(shown)), unit.reciprocal()
            return planes * scale, earlier * scale, hint(k, planes)

        codes = network.unrolled_state(seen / unit, None, steer=steer).codes
        return Restored(joined(signal), codes, unit)


def _updated(measurement: Measurement, data: Tensor, fit: Tensor, trust: Tensor) -> Tensor:
    one = trust.new_ones(())
    if not measurement.is_sampled:
        return measurement.weighted_signal_solve(one, 1 / trust, fit)(fit, data)
    # Reading a residual would wait for a GPU, or break a trace.
    stop_early = fit.is_cpu and not torch.compiler.is_compiling()
    solve = measurement.rough_signal_solve(one, 1 / trust, fit, fit, stop_early=stop_early)
    return [solve(fit, data) for _ in range(_ROUGH_SOLVES)][-1]


def _for_planes(level: Tensor, planes: Tensor) -> Tensor:
    return level[:, None].expand(-1, len(planes) // len(level)).reshape(-1, 1, 1, 1)


def _itself(signal: Tensor) -> Tensor:
    return signal
