"""Under a measurement: a link between the coder and z₀, which the data term holds in turn."""

import math
from functools import partial

import torch
from torch import Tensor

from deepadmm.backends.coder import Codes, MaskedSplit, StepSizes
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.coder_splitting import Decoupled
from deepadmm.network.exact.data_split import DataSplit
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.fit_split import Link
from deepadmm.network.exact.method import Method
from deepadmm.network.exact.polish import can_finish, finished
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import Block, Reading
from deepadmm.network.exact.rho import first_link_penalty, link_factor
from deepadmm.utils.tensors import LinearMap, at_precision, per_sample


class Measured(Decoupled):
    """z₀ has a closed form."""

    def __init__(
        self, problem: Problem, start: ADMMState, codes: Codes | None, term: DataTerm
    ) -> None:
        layer, fit = problem.layers[0], start.signal
        if codes is not None:
            fit = fit - problem.detail(fit - layer.decode(codes[0][0]))
        self.link = Link.between(
            start.signal, fit, layer.mu, first_link_penalty(problem, start.rho)
        )
        self.term, self.target = term, layer.operator.pack(self.link.target())
        super().__init__(problem, start, codes, exact=False)

    @property
    def skip_fraction(self) -> float:
        return math.inf  # a measurement may hold a value for each sample

    def rescale(self, factors: Tensor) -> None:
        self.link = self.link.rescaled(link_factor(self.problem, factors[-1]))
        super().rescale(factors[:-1])

    def multipliers(self, rows: Tensor | None) -> Multipliers:
        signal, first = self._data_multiplier()
        point = [first, *self.coder.deeper_multipliers()]
        return Multipliers(point, self.term.shortfall(signal, first))

    def finish(self) -> ADMMState:
        if not self.term.measurement.needs_signal_dual:
            return super().finish()
        force, state = self._signal_force(), super().finish()
        dual = at_precision(-force / per_sample(state.rho, force), state.rho.dtype)
        return state._replace(signal_dual=dual)

    def rescued(self, rows: Tensor) -> Method:
        # All of them, since a link can only be rebuilt well at the minimiser.
        rows = torch.arange(len(self.rho), device=rows.device)
        if not can_finish(self.problem, self.term, len(rows)):
            return self
        state = finished(self.problem, self.term, self.finish(), rows)
        return Measured(self.problem, state, (state.codes, state.duals), self.term)

    def _paced(self, carry: Tensor) -> StepSizes:
        """σ stands for μ in the x-update, and ‖∇c‖² keeps its weight."""
        step_sizes, sigma = super()._paced(carry), self.link.penalty
        smooth = None if step_sizes.smooth is None else step_sizes.smooth * self.layer.mu / sigma
        return step_sizes._replace(rho=step_sizes.beta / sigma, smooth=smooth)

    def _advance(self, steps: int, rows: Tensor | None) -> Reading:
        mu, alpha = self.layer.mu, float(self.alpha)
        update = self._signal_update(self.link.weight(mu))
        if steps > 1 and self._advance_masked(steps - 1):
            steps = 1
        for step in range(steps):
            self.target = self.layer.operator.pack(self.link.target())
            report = self._run(1, step == steps - 1, None)
            anchor = self.link.anchor(self._unpacked(report.fit), alpha)
            self.signal = update(anchor)
            previous, self.link = self.link, self.link.settled(self.signal, anchor, mu)
        objective = self._objective(report, self._misfit(report, None))
        objective += self.term.value(self.signal).to(objective)
        link = Block(self.link.motion_since(previous), self.link.penalty, mu)
        return Reading(objective, [*self._blocks(report, None), link], report.is_full_step)

    def _advance_masked(self, steps: int) -> bool:
        """Take the steps in one call, if the coder can follow this data term."""
        link, mu = self.link, self.layer.mu
        if not self.term.is_entrywise or self.term.is_projection:
            return False
        data, solve = self.term.data.to(self.signal), self.term.solver(link.weight(mu), self.signal)
        share = solve(torch.zeros_like(data), torch.ones_like(data))
        gain = share * per_sample(mu / (mu + link.penalty), share)
        moved = self.coder.advance_masked(
            MaskedSplit(link.target(), link.copy, data, gain), self.step_sizes, steps
        )
        if moved is not None:
            self._note_steps()
            self.link = Link(moved.copy, moved.signal - moved.copy, link.penalty)
        return moved is not None

    def _signal_update(self, pull: Tensor) -> LinearMap:
        """From where the link pulls z₀ to z₀."""
        term = self.term
        like = self.signal if term.is_entrywise else term.like
        solve, data = (
            term.solver(pull, like),
            term.data.to(like) if term.is_entrywise else term.data,
        )
        return lambda anchor: solve(anchor.to(like.dtype), data).to(anchor.dtype)

    def _data_multiplier(self) -> tuple[Tensor, Tensor]:
        """z₀ with all the data term's digits, and λ."""
        term, pull = self.term, self.link.weight(self.layer.mu)
        anchor = term.widen(self.link.copy) - term.widen(self.link.dual)
        signal = term.solver(pull)(anchor, term.data)
        force = per_sample(term.widen(pull), signal) * (signal - anchor)
        return signal, term.multiplier(signal, force)

    def _signal_force(self) -> Tensor:
        """λ, shaped like the network's u₀."""
        return self._data_multiplier()[1]


class MeasuredBySplit(Measured):
    """z₀ has no closed form, so ``Wz₀`` is one more block."""

    def __init__(
        self, problem: Problem, start: ADMMState, codes: Codes | None, term: DataTerm
    ) -> None:
        super().__init__(problem, start, codes, term)
        penalty = self.link.penalty / problem.gain.square()
        self.split = DataSplit(term, start, penalty, is_resumed=codes is not None)

    def rescale(self, factors: Tensor) -> None:
        is_met = self.term.unmet(self.signal) < self.term.leeway
        self.split.rescale(torch.where(is_met, factors[-1].clamp_max(1), factors[-1]))
        super().rescale(factors[:-1])

    def rescued(self, rows: Tensor) -> Method:
        self.split.drop_free_entries()
        return self

    def _advance(self, steps: int, rows: Tensor | None) -> Reading:
        reading = super()._advance(steps, rows)
        unmet = self.term.unmet(self.signal).to(reading.objective)
        return reading._replace(blocks=[*reading.blocks, self.split.block()], unmet=unmet)

    def _signal_update(self, pull: Tensor) -> LinearMap:
        return partial(self.split.step, self.split.solver(pull), alpha=float(self.alpha))

    def _data_multiplier(self) -> tuple[Tensor, Tensor]:
        return self.split.signal, self.split.multiplier()

    def _signal_force(self) -> Tensor:
        return self.split.whole_multiplier()
