"""The extra variables that ``solve`` splits off. The method is still two-block ADMM."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms, step_norms
from deepadmm.layers import ADMMState
from deepadmm.measurements.base import SignalSolve, Split
from deepadmm.measurements.losses import Equality
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.rho import Block
from deepadmm.utils.tensors import per_sample

# In units of μ₁/‖W‖². Inexact updates of z₀ do not converge under a much higher τ.
_MAX_INEXACT_TAU = 10.0


class FitSplit(NamedTuple):
    """Splits off the fit Dx of a term ``μ/2 ‖z_{ℓ−1} − Dx‖²``, with a penalty parameter σ.

    The network's own iteration ties z_{ℓ−1} to the last fit with the full weight μ. Any part that
    the data leaves free, or that a layer of much lower weight decides, then moves by only b/μ per
    step. Here the fit gets a ``copy`` v, and ``Dx = v`` is a constraint with the scaled ``dual`` d:

        x minimises         σ/2 ‖v + d − Dx‖² + its other term
        t = αDx + (1 − α)v − d
        z_{ℓ−1} minimises   μσ/(μ + σ)/2 ‖z_{ℓ−1} − t‖² + its other terms
        d = μ/(μ + σ) · (z_{ℓ−1} − t)        v = t + d

    v and d are shaped like z_{ℓ−1}, and σ is (batch,). At σ = μ, the x-update is the network's own.
    """

    copy: Tensor
    dual: Tensor
    sigma: Tensor

    @classmethod
    def at_optimum(cls, signal: Tensor, fit: Tensor, mu: Tensor, sigma: Tensor) -> "FitSplit":
        """Return the v and d that would hold if ``signal`` and ``fit`` were optimal."""
        return cls(fit, (signal - fit) * per_sample(mu / sigma, fit), sigma)

    def target(self) -> Tensor:
        return self.copy + self.dual

    def centre(self, fit: Tensor, alpha: float) -> Tensor:
        """Return t, the centre of the quadratic term on z_{ℓ−1}."""
        return torch.lerp(self.copy, fit, alpha).sub_(self.dual)

    def weight(self, mu: Tensor) -> Tensor:
        return mu * self.sigma / (mu + self.sigma)

    def updated(self, signal: Tensor, centre: Tensor, mu: Tensor) -> "FitSplit":
        dual = (signal - centre).mul_(per_sample(mu / (mu + self.sigma), centre))
        return FitSplit(centre + dual, dual, self.sigma)

    def rescaled(self, factor: Tensor) -> "FitSplit":
        return FitSplit(self.copy, self.dual / per_sample(factor, self.dual), self.sigma * factor)

    def multiplier(self) -> Tensor:
        """Return ``y = σd``, which converges to ``μ (z_{ℓ−1} − Dz)``."""
        return self.dual * per_sample(self.sigma, self.dual)

    def norms_since(self, old: "FitSplit") -> StepNorms:
        return step_norms(self.copy, self.dual, self.copy - old.copy, self.dual - old.dual)


class DataSplit:
    """Splits off ``y = Az₀``, in the same block as x, when the data term gives z₀ no closed form.

    W is PA, where P selects entries. With the penalty parameter τ, (batch,), the scaled dual u, and
    the ``weight`` and centre t of the ``FitSplit``, a step is

        y  = prox_{f/τ}(Az₀ + u)
        h  = αy + (1 − α)Az₀ − u
        z₀ minimises   weight/2 ‖z₀ − t‖² + τ/2 ‖Az₀ − h‖²
        u  = Az₀ − h

    u starts at zero unless ``is_resumed``. The variables keep the data term's precision, because λ
    is τ times a small difference.
    """

    def __init__(self, term: DataTerm, start: ADMMState, tau: Tensor, is_resumed: bool) -> None:
        data, measurement, tau = term.data, term.measurement, term.promote(tau)
        self.signal = term.promote(start.signal)
        self.split = Split(measurement, data, self.signal)
        self.spread = self.split.spread  # Pᵀ, which the result needs after drop_free_entries too
        self.measured = self.split.whole(self.signal)
        self.tau, self.mu = tau, term.mu / term.gain.square()
        self.is_inexact, self.dual = measurement.is_iterative, torch.zeros_like(self.measured)
        if is_resumed and start.signal_dual is not None:
            self.dual = start.signal_dual * per_sample(start.rho / tau, self.dual)
        elif is_resumed:  # the loss is squared, so its gradient gives the dual
            self.dual = (self.measured - data) * per_sample(self.split.loss.size / tau, data)
        if self.is_inexact:
            self.drop_free_entries()
        self._previous = self.measured, self.dual

    @property
    def own_alpha(self) -> float | None:
        """1 if y is fixed and z₀ is inexact: relaxed, z₀ would oscillate and τ could not rise."""
        return 1.0 if self.is_inexact and isinstance(self.split.loss, Equality) else None

    def solver(self, weight: Tensor) -> SignalSolve:
        measurement, ratio = self.split.measurement, self.tau / weight
        one = ratio.new_ones(())
        if self.is_inexact:
            return measurement.rough_signal_solve(one, ratio, self.signal, self.signal)
        if self.split.sampled is not None:
            return self.split.sampled.solve(one, ratio)
        return measurement.weighted_signal_solve(one, ratio, self.signal)

    def drop_free_entries(self) -> None:
        """Continue with W in place of A, and update z₀ by conjugate gradients.

        The entries that P drops tie z₀ to its last value with the full weight τ. If there are
        many, and the problem is nearly a linear programme, y and u spiral for thousands of steps.
        """
        if self.split.sampled is not None:
            self.measured, self.dual = map(self.split.sample, (self.measured, self.dual))
            self.split, self.is_inexact = self.split.unsampled(), True
            self.rescale((_MAX_INEXACT_TAU * self.mu / self.tau).clamp_max(1))

    def step(self, solve: SignalSolve, centre: Tensor, alpha: float) -> Tensor:
        """Take one step, and return the new z₀."""
        self._previous, alpha = (self.measured, self.dual), self.own_alpha or alpha
        y = self.split.prox(self.measured + self.dual, self.tau.reciprocal())
        target = torch.lerp(self.measured, y.to(self.measured.dtype), alpha).sub_(self.dual)
        self.signal = solve(centre.to(self.signal.dtype), target)
        self.measured = self.split.whole(self.signal)
        self.dual = self.measured - target
        return self.signal.to(centre.dtype)

    def block(self) -> Block:
        measured, dual = self._previous
        norms = step_norms(self.measured, self.dual, self.measured - measured, self.dual - dual)
        norms = StepNorms(*(each.to(self.mu) for each in norms))
        return Block(norms, self.tau.to(self.mu), self.mu, alpha=self.own_alpha)

    def rescale(self, factor: Tensor) -> None:
        self.tau, self.dual = self.tau * factor, self.dual / per_sample(factor, self.dual)

    def multiplier(self) -> Tensor:
        """Return λ, shaped like s."""
        return self.split.sample(self.dual) * per_sample(-self.tau, self.dual)
