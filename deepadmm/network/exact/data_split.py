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

from deepadmm.fast.coder import motion
from deepadmm.layers import ADMMState
from deepadmm.measurements.base import SignalSolve
from deepadmm.measurements.split import Split
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import Block
from deepadmm.solver.tensors import per_sample


class DataSplit:
    def __init__(self, problem: Problem, start: ADMMState, penalty: Tensor) -> None:
        data, measurement, _ = problem.observation
        assert measurement is not None
        self.split, self.signal = Split(measurement, data, start.signal), start.signal
        self.penalty, self.mu = penalty, problem.mu[0] / problem.gain.square()
        self.measured = self.split.whole(start.signal)
        if start.signal_dual is None:  # a squared loss, whose gradient gives it
            self.dual = (self.measured - data) * per_sample(self.split.loss.size / penalty, data)
        else:
            self.dual = start.signal_dual * per_sample(start.rho / penalty, self.measured)
        self._before = self.measured, self.dual

    def solver(self, pull: Tensor) -> SignalSolve:
        measurement, sampled, ratio = (
            self.split.measurement,
            self.split.sampled,
            self.penalty / pull,
        )
        if sampled is not None:
            return sampled.solve(ratio.new_ones(()), ratio)
        if measurement.is_iterative:
            return measurement.rough_signal_solve(
                ratio.new_ones(()), ratio, self.signal, self.signal
            )
        return measurement.weighted_signal_solve(ratio.new_ones(()), ratio, self.signal)

    def step(self, solve: SignalSolve, anchor: Tensor, alpha: float) -> Tensor:
        """The next z₀."""
        self._before = self.measured, self.dual
        y = self.split.prox(self.measured + self.dual, self.penalty.reciprocal())
        target = torch.lerp(self.measured, y.to(self.measured.dtype), alpha).sub_(self.dual)
        self.signal = solve(anchor, target)
        self.measured = self.split.whole(self.signal)
        self.dual = self.measured - target
        return self.signal

    def block(self) -> Block:
        measured, dual = self._before
        moved = motion(self.measured, self.dual, self.measured - measured, self.dual - dual)
        return Block(moved, self.penalty, self.mu)

    def rescale(self, factor: Tensor) -> None:
        self.penalty, self.dual = self.penalty * factor, self.dual / per_sample(factor, self.dual)

    def force(self) -> Tensor:
        """The multiplier of ``y = Az₀``. At the optimum it is ``Pᵀλ``."""
        return self.dual * per_sample(-self.penalty, self.dual)
