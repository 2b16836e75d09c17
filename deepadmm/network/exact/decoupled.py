"""A coder for the layers and, under a measurement, a link between it and z₀."""

import math
from functools import partial

import torch
from torch import Tensor

from deepadmm.dictionaries.smooth import misfit
from deepadmm.fast.choice import solving_coder
from deepadmm.fast.coder import Coder, Codes, Excess, MaskedLink, Pace, Report, chosen
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.chain import Chain
from deepadmm.network.exact.data_split import DataSplit
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.finish import can_finish, finished
from deepadmm.network.exact.link import Link
from deepadmm.network.exact.method import Method
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import Block, Reading
from deepadmm.network.exact.rho import first_link_penalty, link_factor
from deepadmm.solver.tensors import LinearMap, at_precision, per_sample


class Decoupled(Method):
    """With no measurement and one layer, these are the network's own steps.

    ``codes`` is None for a start from zero. With ``exact``, no working set may change an iterate.
    """

    def __init__(
        self,
        problem: Problem,
        start: ADMMState,
        codes: Codes | None,
        data_term: DataTerm | None,
        exact: bool,
    ) -> None:
        self.problem, self.data_term, self.layer = problem, data_term, problem.layers[0]
        self.signal, self.rho, self.alpha = start.signal, start.rho, problem.stage.relaxation()
        self.link: Link | None = None
        self.split: DataSplit | None = None
        self.is_exact = exact
        if data_term is None:
            self.target, self.unexplained = problem.packed_signal
        else:
            fit = self.signal
            if codes is not None:
                fit = fit - problem.detail(fit - self.layer.decode(codes[0][0]))
            penalty = first_link_penalty(problem, self.rho)
            self.link = Link.between(self.signal, fit, self.layer.mu, penalty)
            self.target = self.layer.operator.pack(self.link.target())
            if data_term.is_split:
                self.split = DataSplit(
                    problem, start, penalty / problem.gain.square(), codes is not None
                )
        self._set_pace(torch.ones_like(self.rho))
        self.coder = self._coder(codes, self.pace, exact=exact, native=True)
        self._last_pace = self.pace

    @property
    def worth_skipping(self) -> float:
        # A measurement may hold a value for each sample.
        return self.coder.worth_skipping if self.link is None else math.inf

    def advance(self, steps: int, rows: Tensor | None) -> Reading:
        if self.coder.is_outgrown:
            self.coder = self._coder(self.coder.unload(), self._last_pace, exact=True, native=False)
        if self.link is not None:
            return self._advance_linked(steps)
        report = self._run(steps, True, rows)
        assert report.misfit is not None
        self._fit, self._fit_rows = report.fit, rows
        energy = report.misfit + chosen(self.unexplained, rows)
        if self.problem.gamma is not None:
            energy = self._misfit(report, rows)
        return Reading(self._objective(report, energy), self._blocks(report, rows), report.complete)

    def rescale(self, factors: Tensor) -> None:
        if self.split is not None and self.data_term is not None:
            is_met = self._unmet < self.data_term.leeway
            self.split.rescale(torch.where(is_met, factors[-1].clamp_max(1), factors[-1]))
            factors = factors[:-1]
        if self.link is not None:
            self.link = self.link.rescaled(link_factor(self.problem, factors[-1]))
            factors = factors[:-1]
        self.coder.rescale_deeper(factors[1:])
        self.rho = self.rho * factors[0]
        self._set_pace(factors[0].reciprocal())

    def multipliers(self, rows: Tensor | None) -> Multipliers:
        deeper = [chosen(each, rows) for each in self.coder.deeper_multipliers()]
        if self.link is None or self.data_term is None:
            within = (
                rows
                if self._fit_rows is None or rows is None
                else torch.searchsorted(self._fit_rows, rows)
            )
            miss = chosen(self.target, rows) - chosen(self._fit, within)
            return Multipliers([miss.mul_(self.layer.mu), *deeper])
        term, pull = self.data_term, self.link.weight(self.layer.mu)
        if self.split is not None:
            first = term.widen(self.split.multiplier())
            return Multipliers([first, *deeper], term.shortfall(self.signal, first))
        anchor = term.widen(self.link.copy) - term.widen(self.link.dual)
        signal = term.solver(pull)(anchor, term.data)
        first = term.multiplier(signal, per_sample(term.widen(pull), signal) * (signal - anchor))
        return Multipliers([first, *deeper], term.shortfall(signal, first))

    def first_fit(self) -> Tensor:
        return self._synthesis

    def finish(self) -> ADMMState:
        signal_dual, rho = None, self._last_pace.penalty / self.layer.mu
        if self.data_term is not None and self.data_term.measurement.needs_signal_dual:
            first = (
                self.multipliers(None).point[0]
                if self.split is None
                else self.split.whole_multiplier()
            )
            signal_dual = at_precision(-first / per_sample(rho, first), rho.dtype)
        codes, duals = self.coder.unload()
        return ADMMState(self.signal, codes, signal_dual, duals, rho)

    def finish_sparse(self, start: ADMMState) -> ADMMState:
        return start._replace(codes=self.coder.sparse_codes(), duals=())

    def rescued(self, rows: Tensor) -> Method:
        if self.split is not None:
            self.split.drop_free_entries()
        if self.data_term is not None:  # a link can only be rebuilt well at the minimiser
            rows = torch.arange(len(self.rho), device=rows.device)
        if self.is_exact or not can_finish(self.problem, self.data_term, len(rows)):
            return self
        state = finished(self.problem, self.data_term, self.finish(), rows)
        return Decoupled(self.problem, state, (state.codes, state.duals), self.data_term, False)

    def look_everywhere(self) -> None:
        self.coder.look_everywhere()

    def excess(
        self, point: Tensor, share: float, rows: Tensor | None, repair: bool
    ) -> Excess | None:
        return self.coder.excess(point, share, rows, repair)

    def _coder(self, codes: Codes | None, pace: Pace, *, exact: bool, native: bool) -> Coder:
        problem = self.problem
        found = solving_coder(
            problem.stage, problem.layers, self.target, pace, codes, exact=exact, native=native
        )
        coder = found or Chain(problem, codes, pace.penalty / self.layer.mu)
        coder.reports_synthesis = self.link is not None or problem.gamma is not None
        return coder

    def _set_pace(self, carry: Tensor) -> None:
        penalty = self.rho * self.layer.mu
        ridge, gamma = self.rho, self.problem.gamma
        if self.link is not None:  # σ stands for μ in the x-update, and ‖∇c‖² keeps its weight
            ridge = penalty / self.link.penalty
            gamma = None if gamma is None else gamma * self.layer.mu / self.link.penalty
        self.pace = Pace(ridge, penalty, self.layer.bounds, self.alpha, carry, smooth=gamma)

    def _run(self, steps: int, measure: bool, rows: Tensor | None) -> Report:
        report = self.coder.advance(self.target, self.pace, steps, measure=measure, rows=rows)
        self._note_steps()
        return report

    def _advance_linked(self, steps: int) -> Reading:
        link, term, mu, alpha = self.link, self.data_term, self.layer.mu, float(self.alpha)
        assert link is not None
        assert term is not None
        update = self._signal_update(term, link.weight(mu), alpha)
        if term.is_entrywise and not term.is_projection and steps > 1:
            moved = self._advance_masked(link, term, steps - 1)
            link, steps = (link, steps) if moved is None else (moved, 1)
        for step in range(steps):
            self.target = self.layer.operator.pack(link.target())
            report = self._run(1, step == steps - 1, None)
            anchor = link.anchor(self._unpacked(report.fit), alpha)
            self.signal = update(anchor)
            previous, link = link, link.settled(self.signal, anchor, mu)
        self.link = link
        objective = self._objective(report, self._misfit(report, None))
        objective += term.value(self.signal).to(objective)
        blocks = [*self._blocks(report, None), Block(link.motion_since(previous), link.penalty, mu)]
        if self.split is None:
            return Reading(objective, blocks, report.complete)
        self._unmet = term.unmet(self.signal).to(objective)
        return Reading(objective, [*blocks, self.split.block()], report.complete, self._unmet)

    def _signal_update(self, term: DataTerm, pull: Tensor, alpha: float) -> LinearMap:
        """From where the link pulls z₀ to z₀."""
        if (split := self.split) is not None:
            return partial(split.step, split.solver(pull), alpha=alpha)
        like = self.signal if term.is_entrywise else term.like
        solve = term.solver(pull, like)
        data = term.data.to(like.dtype) if term.is_entrywise else term.data
        return lambda anchor: solve(anchor.to(like.dtype), data).to(anchor.dtype)

    def _advance_masked(self, link: Link, term: DataTerm, steps: int) -> Link | None:
        """The steps in one call, if the coder can follow a mask."""
        data = term.data.to(self.signal.dtype)
        solve = term.solver(link.weight(self.layer.mu), self.signal)
        share = solve(torch.zeros_like(data), torch.ones_like(data))
        gain = share * per_sample(self.layer.mu / (self.layer.mu + link.penalty), share)
        moved = self.coder.advance_masked(
            MaskedLink(link.target(), link.copy, data, gain), self.pace, steps
        )
        if moved is None:
            return None
        self._note_steps()
        return Link(moved.copy, moved.signal - moved.copy, link.penalty)

    def _note_steps(self) -> None:
        self._last_pace = self.pace = self.pace._replace(carry=self.rho.new_ones(()))

    def _misfit(self, report: Report, rows: Tensor | None) -> Tensor:
        assert report.synthesis is not None
        synthesis = self._unpacked(report.synthesis)
        self._synthesis: Tensor = (
            synthesis if rows is None else self._synthesis.index_copy(0, rows, synthesis)
        )
        return misfit(chosen(self.signal, rows) - synthesis, self.problem.gamma)

    def _objective(self, report: Report, energy: Tensor) -> Tensor:
        assert report.cost is not None
        return self.layer.mu / 2 * energy + report.cost

    def _blocks(self, report: Report, rows: Tensor | None) -> list[Block]:
        """The first code, and then each deeper layer's link and code."""
        penalties = [self.pace.penalty, *self.coder.deeper_penalties()]
        layers, units = self.problem.layers, self.problem.units
        return [
            Block(
                motion,
                chosen(penalty, rows),
                layers[(index + 1) // 2].mu,
                1.0 if index % 2 else units[index // 2],
            )
            for index, (motion, penalty) in enumerate(zip(report.motions, penalties, strict=True))
        ]

    def _unpacked(self, packed: Tensor) -> Tensor:
        return self.layer.operator.unpack(packed).reshape(-1, *self.signal.shape[1:])
