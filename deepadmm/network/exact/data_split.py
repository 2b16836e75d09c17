"""A penalty of its own for ``y = Az₀``, where z₀ has no closed form under the data term.

With that penalty τ, its scaled dual u, and a link that pulls z₀ towards t:

    y  = prox_{f/τ}(Az₀ + u)
    h  = αy + (1 − α)Az₀ − u
    z₀ minimises   pull/2 ‖z₀ − t‖² + τ/2 ‖Az₀ − h‖²
    u  = Az₀ − h

y is updated beside the x, so this is still two-block ADMM.
"""

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms, step_norms
from deepadmm.layers import ADMMState
from deepadmm.measurements.base import SignalSolve
from deepadmm.measurements.losses import Equality
from deepadmm.measurements.split import Split
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.residuals import Block
from deepadmm.utils.tensors import per_sample

# In units of μ₁/‖W‖². Under a much higher τ, rough updates of z₀ do not settle.
_MOST_ROUGH_PENALTY = 10.0


class DataSplit:
    """``start`` has its dual only if it ``is_resumed``. ``penalty`` is τ, (batch,).

    It keeps the data term's precision, since λ is τ times a small difference.
    """

    def __init__(self, term: DataTerm, start: ADMMState, penalty: Tensor, is_resumed: bool) -> None:
        data, measurement, penalty = term.data, term.measurement, term.widen(penalty)
        self.signal = term.widen(start.signal)
        self.split = self._given = Split(measurement, data, self.signal)
        self.measured = self.split.whole(self.signal)
        self.penalty, self.mu = penalty, term.mu / term.gain.square()
        self.is_rough, self.dual = measurement.is_iterative, torch.zeros_like(self.measured)
        if is_resumed and start.signal_dual is not None:
            self.dual = start.signal_dual * per_sample(start.rho / penalty, self.dual)
        elif is_resumed:  # a squared loss, whose gradient gives it
            self.dual = (self.measured - data) * per_sample(self.split.loss.size / penalty, data)
        if self.is_rough:
            self.drop_free_entries()
        self._before = self.measured, self.dual

    @property
    def own_alpha(self) -> float | None:
        """Relaxed, a rough z₀ swings about a fixed y for good, which also keeps τ from rising."""
        return 1.0 if self.is_rough and isinstance(self.split.loss, Equality) else None

    def solver(self, pull: Tensor) -> SignalSolve:
        measurement, ratio = self.split.measurement, self.penalty / pull
        one = ratio.new_ones(())
        if self.is_rough:
            return measurement.rough_signal_solve(one, ratio, self.signal, self.signal)
        if self.split.sampled is not None:
            return self.split.sampled.solve(one, ratio)
        return measurement.weighted_signal_solve(one, ratio, self.signal)

    def drop_free_entries(self) -> None:
        """Go on with W for A, by conjugate gradients.

        The entries that P drops hold z₀ back with the whole of τ. If they are many, and the
        problem is nearly a linear programme, y and u circle their limit for thousands of steps.
        """
        if self.split.sampled is not None:
            self.measured, self.dual = map(self.split.sample, (self.measured, self.dual))
            self.split, self.is_rough = self.split.unsampled(), True
            self.rescale((_MOST_ROUGH_PENALTY * self.mu / self.penalty).clamp_max(1))

    def step(self, solve: SignalSolve, anchor: Tensor, alpha: float) -> Tensor:
        """The next z₀."""
        self._before, alpha = (self.measured, self.dual), self.own_alpha or alpha
        y = self.split.prox(self.measured + self.dual, self.penalty.reciprocal())
        target = torch.lerp(self.measured, y.to(self.measured.dtype), alpha).sub_(self.dual)
        self.signal = solve(anchor.to(self.signal.dtype), target)
        self.measured = self.split.whole(self.signal)
        self.dual = self.measured - target
        return self.signal.to(anchor.dtype)

    def block(self) -> Block:
        measured, dual = self._before
        moved = step_norms(self.measured, self.dual, self.measured - measured, self.dual - dual)
        narrow = StepNorms(*(each.to(self.mu) for each in moved))
        return Block(narrow, self.penalty.to(self.mu), self.mu, alpha=self.own_alpha)

    def rescale(self, factor: Tensor) -> None:
        self.penalty, self.dual = self.penalty * factor, self.dual / per_sample(factor, self.dual)

    def multiplier(self) -> Tensor:
        """λ, shaped like s."""
        return self.split.sample(self.dual) * per_sample(-self.penalty, self.dual)

    def whole_multiplier(self) -> Tensor:
        """``Pᵀλ``."""
        return self._given.spread(self.multiplier())
