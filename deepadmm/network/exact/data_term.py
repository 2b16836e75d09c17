"""The term that ties z₀ to the data, and its part in the dual problem."""

import torch
from torch import Tensor

from deepadmm.layers.state import Observation
from deepadmm.measurements import Jpeg, Mask, Measurement
from deepadmm.measurements.base import SignalSolve
from deepadmm.network.exact.problem import Problem
from deepadmm.solver.loop import relative
from deepadmm.solver.tensors import (
    doubled,
    inner_product,
    per_sample,
    sample_norm,
    sample_sum,
    squared_norm,
)

# A direction that W shrinks by more than this holds only the data's rounding error.
_RESOLUTION = {torch.float32: 1e-5, torch.float64: 1e-7}
_REFINEMENTS = 3


class DataTerm:
    """``weight/2 ‖Wz₀ − s‖²``, a constraint, or a JPEG's quantisation cell.

    A measurement with a closed form is worked in float64. With ``stiff``, its constraint becomes
    the heaviest weight that the data's precision supports, on the part of s that W can produce.
    ``unreachable`` is then the rest, as a fraction of ‖s‖.
    """

    def __init__(self, problem: Problem, precision: torch.dtype, stiff: bool) -> None:
        data, measurement = problem.observation
        assert measurement is not None
        self.measurement, self.mu, self.gain = measurement, problem.mu[0], problem.gain
        self.widen = doubled if has_closed_form(measurement) else (lambda values: values)
        self.data, self.like = self.widen(data), self.widen(problem.guess)
        self.is_cell = isinstance(measurement, Jpeg)
        self.is_stiff = stiff and measurement.needs_signal_dual
        self.resolution = _RESOLUTION[precision]
        self.unreachable = torch.zeros_like(self.gain)
        self.weight: Tensor | None = None
        if measurement.weight is not None:
            self.weight = self.like.real.new_full([len(data)], measurement.weight)
        if self.is_stiff:
            solve, reachable = self.solver(self.mu.expand(len(data))), torch.zeros_like(self.data)
            for _ in range(2):  # the first pass falls short by a little, as any weight does
                reachable += measurement(solve(0 * self.like, self.data - reachable))
            self.unreachable = relative(sample_norm(self.data - reachable), sample_norm(self.data))
            self.data = reachable

    def solver(self, pull: Tensor, like: Tensor | None = None) -> SignalSolve:
        """``(fit, data) ↦ argmin_z pull/2 ‖z − fit‖² + the term``, with a pull for each sample."""
        like, pull = self.like if like is None else like, self.widen(pull)
        if isinstance(self.measurement, Jpeg):
            return self.measurement.project
        if self.is_stiff:
            stiffest = torch.minimum(
                self.mu / self.resolution**2, pull / _RESOLUTION[torch.float64] ** 2
            )
            self.weight = stiffest / self.widen(self.gain).square()
        assert self.weight is not None
        ratio = (self.weight / pull).to(like.real.dtype)
        return self.measurement.weighted_signal_solve(ratio.new_ones(()), ratio, like)

    @property
    def is_entrywise(self) -> bool:
        """Whether its solve loses nothing in float32."""
        return isinstance(self.measurement, Mask)

    def value(self, signal: Tensor) -> Tensor:
        """Its share of the objective, (batch,). A constraint has none."""
        if self.measurement.weight is None:
            return torch.zeros_like(self.gain)
        return self.measurement.weight / 2 * squared_norm(self.miss(signal))

    def miss(self, signal: Tensor) -> Tensor:
        miss: Tensor = self.data - self.measurement(self.widen(signal))
        return miss

    def multiplier(self, signal: Tensor, force: Tensor) -> Tensor:
        """λ at z₀ = ``signal``. At the optimum, ``Wᴴλ`` is the ``force`` μ₁(z₀ − D₁z₁)."""
        force = self.widen(force)
        if self.is_cell:
            projected: Tensor = self.measurement(force)
            return projected
        assert self.weight is not None
        weight = per_sample(self.weight, self.data)
        multiplier = weight * self.miss(signal)
        # A heavy weight magnifies the rounding in that miss, and the force has none of it.
        inverse = self.measurement.normal_inverse(self.widen(self.mu), self.weight, self.like)
        for _ in range(_REFINEMENTS):
            multiplier = multiplier + weight * self.measurement(
                inverse(force - self.back(multiplier))
            )
        return multiplier

    def back(self, multiplier: Tensor) -> Tensor:
        return self.measurement.adjoint_like(multiplier, self.like)

    def conjugate(self, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """(a, b) such that the term adds ``θa − θ²b/2`` to the dual value at θλ, for θ ≥ 0."""
        linear = inner_product(multiplier, self.data)
        if isinstance(self.measurement, Jpeg):
            linear = (
                linear - sample_sum(multiplier.abs() * self.measurement.steps_like(self.data)) / 2
            )
        if self.weight is None:
            return linear, torch.zeros_like(linear)
        return linear, squared_norm(multiplier) / self.weight

    def shortfall(self, signal: Tensor, multiplier: Tensor) -> Tensor:
        """How much lower the objective may be for missing a constraint, (batch,)."""
        if not self.measurement.needs_signal_dual:
            return torch.zeros_like(self.gain)
        if self.weight is not None:
            return self.weight / 2 * squared_norm(self.miss(signal))
        return sample_norm(multiplier) * sample_norm(self.miss(signal))


def has_closed_form(measurement: Measurement) -> bool:
    """Whether it is one of the library's own, which take any precision and any weight."""
    return measurement.closed_form_holds() and type(measurement).__module__.startswith("deepadmm.")


def is_stationary(observation: Observation, signal: Tensor, gain: Tensor) -> Tensor:
    """Whether no change of z₀ would bring ``Wz₀`` nearer to s, (batch,)."""
    data, measurement = observation
    assert measurement is not None
    miss = data - measurement(signal)
    return sample_norm(measurement.adjoint_like(miss, signal)) < 1e-2 * gain * sample_norm(miss)
