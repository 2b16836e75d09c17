"""Image models that take the measurement as an argument, so one model serves any mask or kernel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from deepadmm.imaging.models.base import ImageModel
from deepadmm.layers import LearnedSignalUpdate, SignalStep
from deepadmm.measurements import Measurement
from deepadmm.measurements.normal_equations import SignalSolve
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.tensors import per_sample

# The steps of a z₀-update that has no closed form. Each leaves about a quarter of the error.
_INNER_STEPS = 2
_INITIAL_WEIGHT, _INITIAL_FLOOR = 0.25, 3e-4
# Training has few problems that are easier or harder, so the trend is not extrapolated further.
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

    def __init__(self, network: UnrolledNetwork, levels: tuple[float, float]) -> None:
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


class Domain(Protocol):
    """The part of the z₀-update that differs between photographs and MRI. Signals are real."""

    def to_planes(self, signal: Tensor) -> Tensor:
        """Convert a signal to the network's input, of shape (samples, channels, H, W)."""

    def to_signal(self, planes: Tensor) -> Tensor:
        """Invert ``to_planes``."""

    def error(self, correction: Tensor) -> Tensor:
        """Estimate the remaining error (batch,) from the correction ``z₀ − e``."""

    def precondition(self, iteration: int, correction: Tensor) -> Tensor:
        """Apply G to the correction."""

    def hint(self, iteration: int, planes: Tensor) -> Tensor | None:
        """Return what to add to the maps of the network's ``Context``, if anything."""


class InverseProblem(NamedTuple):
    """What stays constant during one call. ``sigma`` is (batch,)."""

    data: Tensor
    measurement: Measurement
    sigma: Tensor
    steps: StepParameters
    domain: Domain

    def solve(self, index: int, prior: Tensor, level: Tensor) -> Tensor:
        """Return ``argmin ‖Wz₀ − s‖² + κ ‖z₀ − prior‖²``."""
        kappa, measurement = self.steps.prior_weight(index, self.sigma, level), self.measurement
        one, weight = kappa.new_ones(()), kappa.reciprocal()
        if not measurement.is_sampled:
            return measurement.weighted_signal_solve(one, weight, prior)(prior, self.data)
        # Reading a residual would synchronise a GPU, or break a trace.
        stop_early = prior.is_cpu and not torch.compiler.is_compiling()
        solve = self.inexact_solve(weight, prior, stop_early)
        return [solve(prior, self.data) for _ in range(_INNER_STEPS)][-1]

    def inexact_solve(self, weight: Tensor, start: Tensor, stop_early: bool) -> SignalSolve:
        """Return a z₀-update that improves on its last result at each call. It builds no graph."""
        one = weight.new_ones(())
        return self.measurement.rough_signal_solve(one, weight, start, start, stop_early=stop_early)


class ConsistencyState(NamedTuple):
    """z₀, the point p, and the level ℓ for each image (``level``) and each plane (``unit``)."""

    problem: InverseProblem
    signal: Tensor
    point: Tensor
    level: Tensor
    unit: Tensor


class DataConsistency(LearnedSignalUpdate):
    """The z₀-update that follows each iteration of the network on the point p at the level ℓ::

        e  = D z + c,  r = p − e          the fit, and what the network removed
        z₀ = argmin ‖Wz₀ − s‖² + κ ‖z₀ − e + dual · r‖²
        p  = e + gain · G(z₀ − e) + returned · r + momentum · (z₀ − previous z₀)

    The learned scalars come from the model's ``Schedule``, and reach this module in its state.
    """

    def forward(self, iteration: int, fit: Tensor, state: ConsistencyState) -> SignalStep:
        problem, previous, point, level, unit = state
        k, steps, domain = iteration, problem.steps, problem.domain
        estimate = domain.to_signal(unit * fit)
        removed = point - estimate
        prior = estimate - per_sample(steps.dual[k], removed) * removed
        signal = problem.solve(k + 1, prior, level)
        if k + 1 == len(steps.dual):
            return SignalStep(fit, state=ConsistencyState(problem, signal, point, level, unit))
        correction = signal - estimate
        point = (
            estimate
            + per_sample(steps.gain[k], signal) * domain.precondition(k, correction)
            + per_sample(steps.returned[k], signal) * removed
            + per_sample(steps.momentum[k], signal) * (signal - previous)
        )
        level = steps.level(k + 1, domain.error(correction))
        state = ConsistencyState(problem, signal, point, level, _per_plane(level, fit))
        planes, scale = domain.to_planes(point), state.unit.reciprocal()
        return SignalStep(planes * scale, unit * scale, domain.hint(k, planes), state)


class Reconstruction(NamedTuple):
    """The restored signal, and its codes in units of ``level``."""

    signal: Tensor
    codes: tuple[Tensor, ...]
    level: Tensor


class MeasuredModel(ImageModel):
    """The base of the two reconstructors. Each adds ``signal_update`` as its last submodule.

    Unpickling an old model adds it there too, and ``save`` checks the order of the submodules.
    """

    def __init__(self, network: UnrolledNetwork) -> None:
        super().__init__(network)
        if network.last_stage.smooth is None:
            raise ValueError("network needs a smooth part, to represent the brightness")
        if network.dictionaries[0].atoms().is_complex():
            raise ValueError("network must have real dictionaries")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "signal_update"):  # pickled by version 0.1
            self.signal_update = DataConsistency()

    def _iterate(self, problem: InverseProblem, start: Tensor, error: Tensor) -> Reconstruction:
        """Run the network from the guess ``start``, whose estimated ``error`` is (batch,)."""
        self._require_iterations(len(problem.steps.dual))
        level = problem.steps.level(0, error)
        signal = problem.solve(0, start, level)
        planes = problem.domain.to_planes(signal)
        state = ConsistencyState(problem, signal, signal, level, _per_plane(level, planes))
        iterate, state = self.network.run_with(self.signal_update, planes / state.unit, state)
        return Reconstruction(state.signal, iterate.codes, state.unit)


def _per_plane(level: Tensor, planes: Tensor) -> Tensor:
    return level[:, None].expand(-1, planes.shape[0] // level.shape[0]).reshape(-1, 1, 1, 1)
