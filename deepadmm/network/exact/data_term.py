"""The term that ties z₀ to the data, and its part in the dual problem."""

import torch
from torch import Tensor

from deepadmm.layers.state import Observation
from deepadmm.measurements import Identity, Jpeg, Mask, Measurement
from deepadmm.measurements.base import SignalSolve
from deepadmm.measurements.losses import Equality, Squared
from deepadmm.network.exact.problem import Problem
from deepadmm.solver.loop import relative
from deepadmm.utils.tensors import doubled, per_sample, sample_norm, squared_norm

# A direction that W shrinks by more than this holds only the data's rounding error.
_RESOLUTION = {torch.float32: 1e-5, torch.float64: 1e-7}
_REFINEMENTS = 3
# Of tol. A split constraint cannot reach what W nearly loses, so a miss this small counts as none.
_MET = 0.1


class DataTerm:
    """``f(Wz₀)``. A measurement with a closed form is worked in float64.

    Attributes:
        is_entrywise: Whether W only keeps entries, so that nothing is lost in float32.
        is_projection: Whether W has orthonormal rows, and z₀ is found by the prox of f.
        is_split: Whether z₀ has no closed form, so that ``Wz₀`` needs a variable of its own.
        is_stiff: Whether a constraint has become the heaviest weight that the data's precision
            supports, on the part of s that W can produce. That needs ``decoupled`` penalties.
        unreachable: The rest of s in that case, as a fraction of ‖s‖.
        leeway: The fraction of ‖s‖ by which the constraint may be missed for free.
    """

    def __init__(
        self, problem: Problem, precision: torch.dtype, tol: float, decoupled: bool
    ) -> None:
        data, measurement, _ = problem.observation
        assert measurement is not None
        self.measurement, self.mu, self.gain = measurement, problem.mu[0], problem.gain
        self.widen = doubled if has_closed_form(measurement) else (lambda values: values)
        self.data, self.like = self.widen(data), self.widen(problem.guess)
        self.loss = measurement.loss_on(self.data)

        is_quadratic = isinstance(self.loss, (Equality, Squared))
        is_direct = is_quadratic and not (measurement.is_sampled or measurement.is_iterative)
        self.is_entrywise = isinstance(measurement, (Identity, Mask))
        self.is_projection = isinstance(measurement, Jpeg) or (self.is_entrywise and not is_direct)
        self.is_split = not (is_direct or self.is_projection)
        self.is_stiff = decoupled and is_direct and isinstance(self.loss, Equality)

        self.resolution = _RESOLUTION[precision]
        self.leeway = _MET * tol if self.is_split and isinstance(self.loss, Equality) else 0.0
        self.unreachable = torch.zeros_like(self.gain)
        if self.is_stiff:
            solve, reachable = self.solver(self.mu.expand(len(data))), torch.zeros_like(self.data)
            for _ in range(2):  # the first pass falls short by a little, as any weight does
                reachable += measurement(solve(0 * self.like, self.data - reachable))
            self.unreachable = relative(sample_norm(self.data - reachable), sample_norm(self.data))
            self.data, self.loss = reachable, Squared(reachable, self.loss.size)

    def solver(self, pull: Tensor, like: Tensor | None = None) -> SignalSolve:
        """``(fit, data) ↦ argmin_z pull/2 ‖z − fit‖² + f(Wz)``, with a pull for each sample."""
        like, pull = self.like if like is None else like, self.widen(pull)
        if isinstance(self.measurement, Jpeg):
            return self.measurement.project
        if self.is_projection:
            return self._entrywise_prox(pull.reciprocal().to(like.real.dtype))
        if self.is_stiff:
            stiffest = torch.minimum(
                self.mu / self.resolution**2, pull / _RESOLUTION[torch.float64] ** 2
            )
            self.loss = Squared(self.data, stiffest / self.widen(self.gain).square())
        ratio = (self.loss.size / pull).to(like.real.dtype)
        return self.measurement.weighted_signal_solve(ratio.new_ones(()), ratio, like)

    def value(self, signal: Tensor) -> Tensor:
        """Its share of the objective, (batch,). A constraint has none."""
        if self.measurement.weight is None:
            return torch.zeros_like(self.gain)
        return self.loss.value(self.measure(signal))

    def measure(self, signal: Tensor) -> Tensor:
        measured: Tensor = self.measurement(self.widen(signal))
        return measured

    def unmet(self, signal: Tensor) -> Tensor:
        """How far ``Wz₀`` is from where f is finite, as a fraction of ‖s‖, (batch,)."""
        distance = self.loss.distance(self.measure(signal))
        return relative(distance, sample_norm(self.data) + self.gain * sample_norm(signal) / 1e3)

    def multiplier(self, signal: Tensor, force: Tensor) -> Tensor:
        """λ at z₀ = ``signal``. At the optimum, ``Wᴴλ`` is the ``force`` μ₁(z₀ − D₁z₁)."""
        force = self.widen(force)
        if self.is_projection:
            return self.measure(force)
        weights = self.loss.size.expand(len(signal))
        weight = per_sample(weights, self.data)
        multiplier = weight * (self.data - self.measure(signal))
        # A heavy weight magnifies the rounding in that miss, and the force has none of it.
        inverse = self.measurement.normal_inverse(self.widen(self.mu), weights, self.like)
        for _ in range(_REFINEMENTS):
            multiplier = multiplier + weight * self.measure(inverse(force - self.back(multiplier)))
        return multiplier

    def back(self, multiplier: Tensor) -> Tensor:
        return self.measurement.adjoint_like(multiplier, self.like)

    def shortfall(self, signal: Tensor, multiplier: Tensor) -> Tensor:
        """How much lower the objective may be for missing a constraint, (batch,)."""
        if self.is_stiff:
            return self.loss.size / 2 * squared_norm(self.data - self.measure(signal))
        miss = self.loss.distance(self.measure(signal)) - self.leeway * sample_norm(self.data)
        return sample_norm(multiplier) * miss.relu()

    def _entrywise_prox(self, step: Tensor) -> SignalSolve:
        def solve(fit: Tensor, data: Tensor) -> Tensor:
            seen: Tensor = self.measurement(fit)
            return self.measurement.loss_on(data).prox(seen, step) + (fit - seen)

        return solve


def has_closed_form(measurement: Measurement) -> bool:
    """Whether it is one of the library's own, which take any precision and any weight."""
    return measurement.closed_form_holds() and type(measurement).__module__.startswith("deepadmm.")


def is_stationary(observation: Observation, signal: Tensor, gain: Tensor) -> Tensor:
    """Whether no change of z₀ would bring ``Wz₀`` nearer to s, (batch,)."""
    data, measurement, _ = observation
    assert measurement is not None
    miss = data - measurement(signal)
    return sample_norm(measurement.adjoint_like(miss, signal)) < 1e-2 * gain * sample_norm(miss)
