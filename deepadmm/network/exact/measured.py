"""ADMM on a ``Coder`` under a measurement, where z₀ is a variable too."""

from functools import partial

import torch
from torch import Tensor

from deepadmm.backends.coder import MaskedSplit, StepSizes
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.coder_splitting import CoderSplitting
from deepadmm.network.exact.data_split import DataSplit
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.fit_split import FitSplit
from deepadmm.network.exact.residuals import Block
from deepadmm.network.exact.rho import first_sigma, sigma_factor
from deepadmm.solver import Residuals
from deepadmm.utils.tensors import LinearMap, at_precision, per_sample


class MeasuredSplitting(CoderSplitting):
    """A ``FitSplit`` connects the coder to z₀, which the data term updates after every step.

    If that update has no closed form, a ``DataSplit`` makes ``Wz₀`` one more block.
    """

    data_term: DataTerm
    fit_split: FitSplit
    data_split: DataSplit | None = None

    def initial_state(self, start: ADMMState, is_resumed: bool) -> ADMMState:
        state = super().initial_state(start, is_resumed)
        if self.data_term.is_split:
            tau = self.fit_split.sigma / self.problem.gain.square()
            self.data_split = DataSplit(self.data_term, start, tau, is_resumed)
        return state

    def rescale(self, state: ADMMState, factor: Tensor) -> ADMMState:
        if self.data_split is not None:
            is_met = self.data_term.infeasibility(state.signal) < self.data_term.tolerance
            self.data_split.rescale(torch.where(is_met, factor[-1].clamp_max(1), factor[-1]))
            factor = factor[:-1]
        self.fit_split = self.fit_split.rescaled(sigma_factor(self.problem, factor[-1]))
        return super().rescale(state, factor[:-1])

    def multipliers(self, state: ADMMState, rows: Tensor | None) -> Multipliers:
        signal, first = self._data_multiplier()
        point = [first, *self.coder.deeper_multipliers()]
        return Multipliers(point, self.data_term.constraint_error(signal, first))

    def final_state(self, state: ADMMState, sparse: bool) -> ADMMState:
        state = super().final_state(state, sparse)
        if not self.data_term.measurement.needs_signal_dual:
            return state
        _, multiplier = self._data_multiplier()
        if self.data_split is not None:
            multiplier = self.data_split.spread(multiplier)
        dual = -multiplier / per_sample(state.rho, multiplier)
        return state._replace(signal_dual=at_precision(dual, state.rho.dtype))

    def _first_target(self, start: ADMMState, is_resumed: bool) -> Tensor:
        layer, fit = self.problem.layers[0], start.signal
        if is_resumed:
            fit = fit - self.problem.high_pass(fit - layer.decode(start.codes[0]))
        sigma = first_sigma(self.problem, start.rho)
        self.fit_split = FitSplit.at_optimum(start.signal, fit, self.mu, sigma)
        return layer.operator.pack(self.fit_split.target())

    def _iterate(
        self, state: ADMMState, steps: int, rows: Tensor | None
    ) -> tuple[ADMMState, Residuals]:
        term, operator = self.data_term, self.problem.layers[0].operator
        update = self._signal_update(self.fit_split.weight(self.mu), state.signal)
        remaining = 1 if steps > 1 and self._advance_masked(steps - 1, state.signal) else steps
        for step in range(remaining):
            previous, is_last = self.fit_split, step == remaining - 1
            self.target = operator.pack(previous.target())
            result = self.coder.advance(self.target, self.step_sizes, 1, measure=is_last)
            self._after_steps()
            centre = previous.centre(self._unpacked(result.fit), self.alpha)
            state = state._replace(signal=update(centre))
            self.fit_split = previous.updated(state.signal, centre, self.mu)

        objective, blocks = self._objective(result, state, None), self._blocks_of(result, None)
        objective += term.value(state.signal).to(objective)
        blocks.append(Block(self.fit_split.norms_since(previous), previous.sigma, self.mu))
        infeasibility = None
        if self.data_split is not None:
            blocks.append(self.data_split.block())
            infeasibility = term.infeasibility(state.signal).to(objective)
        residuals = self._record(steps, None, objective, blocks, result.is_full_step, infeasibility)
        return state, residuals

    def _accelerated(self, state: ADMMState, rows: Tensor) -> ADMMState:
        if self.data_split is not None:
            self.data_split.drop_free_entries()
            return state
        # A FitSplit can only be rebuilt accurately at the minimiser, so every sample is polished.
        return super()._accelerated(state, torch.arange(len(state.rho), device=rows.device))

    def _step_sizes(self, rho: Tensor, dual_scale: Tensor) -> StepSizes:
        """σ replaces μ in the x-update, while ‖∇c‖² keeps its weight μγ."""
        step_sizes, sigma = super()._step_sizes(rho, dual_scale), self.fit_split.sigma
        smooth = None if step_sizes.smooth is None else step_sizes.smooth * self.mu / sigma
        return step_sizes._replace(rho=step_sizes.beta / sigma, smooth=smooth)

    def _advance_masked(self, steps: int, like: Tensor) -> bool:
        """Run the steps in one call if the coder supports this data term. Return whether it did."""
        term, split = self.data_term, self.fit_split
        if not term.is_entrywise or term.is_projection:
            return False
        data, solve = term.data.to(like), term.solver(split.weight(self.mu), like)
        share = solve(torch.zeros_like(data), torch.ones_like(data))
        gain = share * per_sample(self.mu / (self.mu + split.sigma), share)
        masked = MaskedSplit(split.target(), split.copy, data, gain)
        result = self.coder.advance_masked(masked, self.step_sizes, steps)
        if result is not None:
            self._after_steps()
            self.fit_split = FitSplit(result.copy, result.signal - result.copy, split.sigma)
        return result is not None

    def _signal_update(self, weight: Tensor, signal: Tensor) -> LinearMap:
        """Return the map ``t ↦ argmin_z weight/2 ‖z − t‖² + f(Wz)``."""
        term = self.data_term
        if self.data_split is not None:
            return partial(self.data_split.step, self.data_split.solver(weight), alpha=self.alpha)
        like = signal if term.is_entrywise else term.like
        solve = term.solver(weight, like)
        data = term.data.to(like) if term.is_entrywise else term.data
        return lambda centre: solve(centre.to(like.dtype), data).to(centre.dtype)

    def _data_multiplier(self) -> tuple[Tensor, Tensor]:
        """Return z₀ at the data term's precision, and the data term's multiplier λ."""
        if self.data_split is not None:
            return self.data_split.signal, self.data_split.multiplier()
        term, weight = self.data_term, self.fit_split.weight(self.mu)
        centre = term.promote(self.fit_split.copy) - term.promote(self.fit_split.dual)
        signal = term.solver(weight)(centre, term.data)
        gradient = per_sample(term.promote(weight), signal) * (signal - centre)
        return signal, term.multiplier(signal, gradient)
