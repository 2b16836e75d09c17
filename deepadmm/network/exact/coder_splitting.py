"""ADMM on a ``Coder``, with a separate penalty parameter for each block of variables."""

from functools import partial

import torch
from torch import Tensor

from deepadmm.backends.base import CodingTask
from deepadmm.backends.coder import Coder, Codes, MaskedSplit, StepResult, StepSizes, select_rows
from deepadmm.backends.override import settings
from deepadmm.backends.select import select
from deepadmm.dictionaries.smooth import misfit
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.layered_coder import LayeredCoder
from deepadmm.network.exact.polish import can_polish, polished
from deepadmm.network.exact.rho import Block, first_sigma, sigma_factor
from deepadmm.network.exact.splits import DataSplit, FitSplit
from deepadmm.network.exact.splitting import SparseCoding
from deepadmm.solver import Residuals
from deepadmm.utils.tensors import LinearMap, at_precision, per_sample

# Pairs (iteration, multiple): a sample is slow if its residuals are then that multiple of tol.
_SLOWNESS_CHECKS = ((300, 5.0), (700, 0.0))


class CoderSplitting(SparseCoding):
    """The problem without a measurement, where z₀ = s. One layer takes the network's own steps.

    The coder stores the codes and duals, so the loop's state has none until ``final_state``.
    Without ``balance``, the coder may not use a shortcut that changes the iterates.
    """

    coder: Coder
    # The packed signal that the coder fits.
    target: Tensor
    _synthesis: Tensor
    _checks_done = 0

    def initial_state(self, start: ADMMState, is_resumed: bool) -> ADMMState:
        self.target = self._first_target(start, is_resumed)
        self.step_sizes = self._step_sizes(start.rho, torch.ones_like(start.rho))
        self._last_step_sizes = self.step_sizes
        self._select_coder((start.codes, start.duals) if is_resumed else None, is_fallback=False)
        return start._replace(codes=(), duals=())

    def advance(
        self, state: ADMMState, steps: int, finished: Tensor | None
    ) -> tuple[ADMMState, Residuals]:
        if finished is not None and (slow := self._slow_rows(finished)) is not None:
            state = self._accelerated(state, slow)
        rows = self._active_rows(finished, self.coder.skip_fraction)
        if self.coder.needs_fallback:
            settings.note(
                "native hands over to PyTorch, because the codes are dense or converge slowly."
            )
            self._select_coder(self.coder.unload(), is_fallback=True)
        return self._iterate(state, steps, rows)

    def rescale(self, state: ADMMState, factor: Tensor) -> ADMMState:
        self.coder.rescale_deeper(factor[1:])
        state = state._replace(rho=state.rho * factor[0])
        self.step_sizes = self._step_sizes(state.rho, factor[0].reciprocal())
        return state

    def multipliers(self, state: ADMMState, rows: Tensor | None) -> Multipliers:
        within = rows
        if self._rows is not None and rows is not None:
            within = torch.searchsorted(self._rows, rows)
        residual = select_rows(self.target, rows) - select_rows(self._fit, within)
        deeper = (select_rows(each, rows) for each in self.coder.deeper_multipliers())
        return Multipliers([residual.mul_(self.mu), *deeper])

    def first_fit(self, state: ADMMState) -> Tensor:
        return self._synthesis

    def final_state(self, state: ADMMState, sparse: bool) -> ADMMState:
        codes, duals = (self.coder.sparse_codes(), ()) if sparse else self.coder.unload()
        rho = self._last_step_sizes.beta / self.mu
        return state._replace(codes=codes, duals=duals, rho=rho)

    def _first_target(self, start: ADMMState, is_resumed: bool) -> Tensor:
        return self.problem.packed_signal[0]

    def _iterate(
        self, state: ADMMState, steps: int, rows: Tensor | None
    ) -> tuple[ADMMState, Residuals]:
        result = self.coder.advance(self.target, self.step_sizes, steps, measure=True, rows=rows)
        self._after_steps()
        self._fit = result.fit
        objective, blocks = self._objective(result, state, rows), self._blocks_of(result, rows)
        residuals = self._record(steps, rows, objective, blocks, result.is_full_step)
        if result.lower_bound is not None:
            unexplained = self.mu / 2 * select_rows(self.problem.packed_signal[1], rows)
            self._record_bound(result.lower_bound + unexplained * (result.lower_bound > 0))
        return state, residuals

    def _slow_rows(self, finished: Tensor) -> Tensor | None:
        """Return the indices of the slow samples, if a check is due and finds any."""
        checks = _SLOWNESS_CHECKS[self._checks_done :]
        if not checks or self._iterations < checks[0][0] or not self.tol:
            return None
        self._checks_done += 1
        slow = ~finished & (torch.maximum(*self._latest[1:]) >= checks[0][1] * self.tol)
        return slow.nonzero()[:, 0] if slow.any() else None

    def _accelerated(self, state: ADMMState, rows: Tensor) -> ADMMState:
        """Restart ``rows`` from an interior-point solution, if the problem is small enough."""
        if not self.balance or not can_polish(self.problem, self.data_term, len(rows)):
            return state
        state = polished(self.problem, self.data_term, self.final_state(state, False), rows)
        return self.initial_state(state, is_resumed=True)

    def _select_coder(self, codes: Codes | None, is_fallback: bool) -> None:
        problem, step_sizes = self.problem, self._last_step_sizes
        exact = is_fallback or not self.balance
        task = CodingTask(problem.layers, self.target, step_sizes, codes, exact, problem.stage)
        backend = select(task, kernels=not is_fallback, midway=self._iterations > 0)
        self.coder = backend.coder(task) or LayeredCoder(problem, codes, step_sizes.beta / self.mu)
        self.coder.reports_synthesis = self.data_term is not None or problem.gamma is not None
        if self.data_term is None and not self._iterations:
            self.coder.tolerance = self.tol

    def _step_sizes(self, rho: Tensor, dual_scale: Tensor) -> StepSizes:
        bounds, alpha = self.problem.layers[0].bounds, self.problem.stage.relaxation()
        return StepSizes(rho, rho * self.mu, bounds, alpha, dual_scale, smooth=self.problem.gamma)

    def _after_steps(self) -> None:
        """Note that the coder has applied ``dual_scale``, which must happen only once."""
        one = self.step_sizes.rho.new_ones(())
        self._last_step_sizes = self.step_sizes = self.step_sizes._replace(dual_scale=one)

    def _objective(self, result: StepResult, state: ADMMState, rows: Tensor | None) -> Tensor:
        """Return the objective without its data term. Keep ``D₁z₁`` if the coder reports it."""
        assert result.misfit is not None
        assert result.other_terms is not None
        if result.synthesis is None or not self.coder.reports_synthesis:
            energy = result.misfit + select_rows(self.problem.packed_signal[1], rows)
        else:
            fit = self._unpacked(result.synthesis)
            energy = misfit(select_rows(state.signal, rows) - fit, self.problem.gamma)
            self._synthesis = fit if rows is None else self._synthesis.index_copy(0, rows, fit)
        return self.mu / 2 * energy + result.other_terms

    def _blocks_of(self, result: StepResult, rows: Tensor | None) -> list[Block]:
        """Return the first code's block, then the blocks of each deeper layer's fit and code."""
        betas, blocks = [self.step_sizes.beta, *self.coder.deeper_betas()], []
        for index, (norms, beta) in enumerate(zip(result.step_norms, betas, strict=True)):
            mu = self.problem.layers[(index + 1) // 2].mu
            atom_energy = 1.0 if index % 2 else self.problem.atom_energies[index // 2]
            blocks.append(Block(norms, select_rows(beta, rows), mu, atom_energy))
        return blocks

    def _unpacked(self, packed: Tensor) -> Tensor:
        signal = self.problem.layers[0].operator.unpack(packed)
        return signal.reshape(-1, *self.problem.guess.shape[1:])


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
