"""The data term ``f(Wz₀)``: its update of z₀, and its part in the dual problem."""

from functools import partial

import torch
from torch import Tensor

from deepadmm.measurements import Identity, Jpeg, Mask, Measurement
from deepadmm.measurements.base import SignalSolve
from deepadmm.measurements.losses import Equality, Squared
from deepadmm.network.exact.problem import Problem
from deepadmm.solver.loop import relative
from deepadmm.utils.tensors import (
    conjugate_gradients,
    doubled,
    per_sample,
    sample_norm,
    spatial_axes,
    squared_norm,
)

# Where the gain of W is below this fraction, the data holds only rounding error.
_RESOLUTION = {torch.float32: 1e-5, torch.float64: 1e-7}
_REFINEMENTS = 3
# A split constraint cannot enforce directions that W nearly loses, so it is met at this times tol.
_TOLERANCE = 0.1
_MEAN_ROUNDING = 10


class DataTerm:
    """``f(Wz₀)``. It is computed in float64 if the measurement has a closed form.

    Attributes:
        is_entrywise: True if W only selects entries, so that float32 loses nothing.
        is_projection: True if W has orthonormal rows, and the prox of f gives z₀.
        is_split: True if z₀ has no closed form, so that ``Wz₀`` needs its own variable.
        is_penalised: True if a constraint was replaced by a squared loss on the part of s in the
            range of W, at the largest weight that the data's precision supports. That needs a
            ``FitSplit``, and so ``uses_coder``.
        unreachable: The part of s outside the range of W in that case, as a fraction of ‖s‖.
        tolerance: The violation of a constraint that counts as zero, as a fraction of ‖s‖.
    """

    def __init__(
        self, problem: Problem, precision: torch.dtype, tol: float, uses_coder: bool
    ) -> None:
        data, measurement, _ = problem.observation
        assert measurement is not None
        self.measurement, self.mu, self.gain = measurement, problem.mu[0], problem.gain
        self.promote = doubled if has_closed_form(measurement) else (lambda values: values)
        self.data, self.like = self.promote(data), self.promote(problem.guess)
        self.loss = measurement.loss_on(self.data)

        is_quadratic = isinstance(self.loss, (Equality, Squared))
        is_direct = is_quadratic and not (measurement.is_sampled or measurement.is_iterative)
        self.is_entrywise = isinstance(measurement, (Identity, Mask))
        self.is_projection = isinstance(measurement, Jpeg) or (self.is_entrywise and not is_direct)
        self.is_split = not (is_direct or self.is_projection)
        is_equality = isinstance(self.loss, Equality)
        self.is_penalised = uses_coder and is_direct and is_equality

        self.resolution = _RESOLUTION[precision]
        self.tolerance = _TOLERANCE * tol if self.is_split and is_equality else 0.0
        self.unreachable = torch.zeros_like(self.gain)
        if self.is_penalised:
            solve, reachable = self.solver(self.mu.expand(len(data))), torch.zeros_like(self.data)
            for _ in range(2):  # the second pass corrects the bias of a finite weight
                reachable += measurement(solve(0 * self.like, self.data - reachable))
            self.unreachable = relative(sample_norm(self.data - reachable), sample_norm(self.data))
            self.data, self.loss = reachable, Squared(reachable, self.loss.size)

    def solver(self, weight: Tensor, like: Tensor | None = None) -> SignalSolve:
        """Return ``(fit, data) ↦ argmin_z weight/2 ‖z − fit‖² + f(Wz)``. ``weight`` is (batch,)."""
        like, weight = self.like if like is None else like, self.promote(weight)
        if isinstance(self.measurement, Jpeg):
            return self.measurement.project
        if self.is_projection:
            return partial(self._entrywise_prox, step=weight.reciprocal().to(like.real.dtype))
        if self.is_penalised:
            limit = weight / _RESOLUTION[torch.float64] ** 2
            largest = torch.minimum(self.mu / self.resolution**2, limit)
            self.loss = Squared(self.data, largest / self.promote(self.gain).square())
        ratio = (self.loss.size / weight).to(like.real.dtype)
        return self.measurement.weighted_signal_solve(ratio.new_ones(()), ratio, like)

    def value(self, signal: Tensor) -> Tensor:
        """Return ``f(W signal)``, (batch,). It is zero for a constraint."""
        if self.measurement.weight is None:
            return torch.zeros_like(self.gain)
        return self.loss.value(self.measure(signal))

    def measure(self, signal: Tensor) -> Tensor:
        return self.measurement(self.promote(signal))

    def adjoint(self, multiplier: Tensor) -> Tensor:
        return self.measurement.adjoint_like(multiplier, self.like)

    def infeasibility(self, signal: Tensor) -> Tensor:
        """Return the distance of ``Wz₀`` from the domain of f, as a fraction of ‖s‖, (batch,)."""
        distance = self.loss.distance(self.measure(signal))
        return relative(distance, sample_norm(self.data) + self.gain * sample_norm(signal) / 1e3)

    def multiplier(self, signal: Tensor, gradient: Tensor) -> Tensor:
        """Return λ at z₀ = ``signal``. At the optimum, Wᴴλ is the ``gradient`` μ₁(z₀ − D₁z₁)."""
        gradient = self.promote(gradient)
        if self.is_projection:
            return self.measure(gradient)
        weights = self.loss.size.expand(len(signal))
        weight = per_sample(weights, self.data)
        multiplier = weight * (self.data - self.measure(signal))
        # A large weight magnifies the rounding error of that residual, so refine λ by the gradient.
        inverse = self.measurement.normal_inverse(self.promote(self.mu), weights, self.like)
        for _ in range(_REFINEMENTS):
            error = gradient - self.adjoint(multiplier)
            multiplier = multiplier + weight * self.measure(inverse(error))
        return multiplier

    def centred(self, multiplier: Tensor) -> Tensor:
        """Return the nearest λ for which each channel of ``Wᴴλ`` has zero mean."""
        adjoint = self.adjoint(multiplier)
        means, eps = channel_means(adjoint), torch.finfo(adjoint.dtype).eps
        fraction = means.numel() / adjoint.numel()
        noise = _MEAN_ROUNDING * eps * sample_norm(adjoint) * fraction**0.5

        def measured(levels: Tensor) -> Tensor:
            return self.measure(levels.expand_as(adjoint).contiguous())

        def normal(levels: Tensor) -> Tensor:
            return channel_means(self.adjoint(measured(levels)))

        return multiplier - measured(conjugate_gradients(normal, means, within=noise))

    def constraint_error(self, signal: Tensor, multiplier: Tensor) -> Tensor:
        """Return how far violating a constraint may have lowered the objective, (batch,)."""
        if self.is_penalised:
            return self.loss.size / 2 * squared_norm(self.data - self.measure(signal))
        distance = self.loss.distance(self.measure(signal))
        return sample_norm(multiplier) * (distance - self.tolerance * sample_norm(self.data)).relu()

    def _entrywise_prox(self, fit: Tensor, data: Tensor, step: Tensor) -> Tensor:
        seen = self.measurement(fit)
        return self.measurement.loss_on(data).prox(seen, step) + (fit - seen)


def has_closed_form(measurement: Measurement) -> bool:
    """True for a built-in measurement's closed form, which accepts any precision and weight."""
    return measurement.closed_form_holds() and type(measurement).__module__.startswith("deepadmm.")


def channel_means(signal: Tensor) -> Tensor:
    return signal.mean(spatial_axes(signal), keepdim=True)
