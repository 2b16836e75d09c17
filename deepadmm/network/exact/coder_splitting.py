"""A coder for the layers, with a penalty for each block."""

from abc import abstractmethod

import torch
from torch import Tensor

from deepadmm.backends.coder import Coder, Codes, StepResult, StepSizes, Violation, select_rows
from deepadmm.backends.select import solving_coder
from deepadmm.dictionaries.smooth import misfit
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.layered_coder import Chain
from deepadmm.network.exact.method import Method
from deepadmm.network.exact.polish import can_finish, finished
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import Block, Reading


class Decoupled(Method):
    """The coder works towards ``target``, a packed signal that a subclass keeps.

    ``codes`` is None for a start from zero. With ``exact``, no working set may change an iterate.
    """

    target: Tensor

    def __init__(
        self, problem: Problem, start: ADMMState, codes: Codes | None, exact: bool
    ) -> None:
        self.problem, self.layer, self.is_exact = problem, problem.layers[0], exact
        self.signal, self.rho, self.alpha = start.signal, start.rho, problem.stage.relaxation()
        self._last_step_sizes = self.step_sizes = self._paced(torch.ones_like(self.rho))
        self.coder = self._coder(codes, self.step_sizes, exact=exact, native=True)

    def advance(self, steps: int, rows: Tensor | None) -> Reading:
        if self.coder.needs_fallback:
            self.coder = self._coder(
                self.coder.unload(), self._last_step_sizes, exact=True, native=False
            )
        return self._advance(steps, rows)

    def rescale(self, factors: Tensor) -> None:
        self.coder.rescale_deeper(factors[1:])
        self.rho = self.rho * factors[0]
        self.step_sizes = self._paced(factors[0].reciprocal())

    def first_fit(self) -> Tensor:
        return self._synthesis

    def finish(self) -> ADMMState:
        codes, duals = self.coder.unload()
        return ADMMState(
            self.signal, codes, None, duals, self._last_step_sizes.beta / self.layer.mu
        )

    def finish_sparse(self, start: ADMMState) -> ADMMState:
        return start._replace(signal=self.signal, codes=self.coder.sparse_codes(), duals=())

    def request_full_step(self) -> None:
        self.coder.request_full_step()

    def violation(
        self, point: Tensor, share: float, rows: Tensor | None, repair: bool
    ) -> Violation | None:
        return self.coder.violation(point, share, rows, repair)

    @abstractmethod
    def _advance(self, steps: int, rows: Tensor | None) -> Reading: ...

    def _coder(
        self, codes: Codes | None, step_sizes: StepSizes, *, exact: bool, native: bool
    ) -> Coder:
        problem = self.problem
        found = solving_coder(
            problem.stage,
            problem.layers,
            self.target,
            step_sizes,
            codes,
            exact=exact,
            native=native,
        )
        coder = found or Chain(problem, codes, step_sizes.beta / self.layer.mu)
        is_measured = problem.observation.measurement is not None
        coder.reports_synthesis = is_measured or problem.gamma is not None
        return coder

    def _paced(self, carry: Tensor) -> StepSizes:
        penalty, gamma = self.rho * self.layer.mu, self.problem.gamma
        return StepSizes(self.rho, penalty, self.layer.bounds, self.alpha, carry, smooth=gamma)

    def _run(self, steps: int, measure: bool, rows: Tensor | None) -> StepResult:
        report = self.coder.advance(self.target, self.step_sizes, steps, measure=measure, rows=rows)
        self._note_steps()
        return report

    def _note_steps(self) -> None:
        self._last_step_sizes = self.step_sizes = self.step_sizes._replace(
            dual_scale=self.rho.new_ones(())
        )

    def _misfit(self, report: StepResult, rows: Tensor | None) -> Tensor:
        """That of z₀, from the report's synthesis."""
        assert report.synthesis is not None
        synthesis = self._unpacked(report.synthesis)
        self._synthesis: Tensor = (
            synthesis if rows is None else self._synthesis.index_copy(0, rows, synthesis)
        )
        return misfit(select_rows(self.signal, rows) - synthesis, self.problem.gamma)

    def _objective(self, report: StepResult, energy: Tensor) -> Tensor:
        assert report.other_terms is not None
        return self.layer.mu / 2 * energy + report.other_terms

    def _blocks(self, report: StepResult, rows: Tensor | None) -> list[Block]:
        """The first code, and then each deeper layer's link and code."""
        penalties = [self.step_sizes.beta, *self.coder.deeper_betas()]
        layers, units = self.problem.layers, self.problem.units
        return [
            Block(
                motion,
                select_rows(penalty, rows),
                layers[(index + 1) // 2].mu,
                1.0 if index % 2 else units[index // 2],
            )
            for index, (motion, penalty) in enumerate(
                zip(report.step_norms, penalties, strict=True)
            )
        ]

    def _unpacked(self, packed: Tensor) -> Tensor:
        return self.layer.operator.unpack(packed).reshape(-1, *self.signal.shape[1:])


class Unmeasured(Decoupled):
    """z₀ is s. With one layer, these are the network's own steps."""

    def __init__(
        self, problem: Problem, start: ADMMState, codes: Codes | None, exact: bool
    ) -> None:
        self.target, self.unexplained = problem.packed_signal
        super().__init__(problem, start, codes, exact)

    @property
    def skip_fraction(self) -> float:
        return self.coder.skip_fraction

    def multipliers(self, rows: Tensor | None) -> Multipliers:
        within = rows
        if self._fit_rows is not None and rows is not None:
            within = torch.searchsorted(self._fit_rows, rows)
        miss = select_rows(self.target, rows) - select_rows(self._fit, within)
        deeper = (select_rows(each, rows) for each in self.coder.deeper_multipliers())
        return Multipliers([miss.mul_(self.layer.mu), *deeper])

    def rescued(self, rows: Tensor) -> Method:
        if self.is_exact or not can_finish(self.problem, None, len(rows)):
            return self
        state = finished(self.problem, None, self.finish(), rows)
        return Unmeasured(self.problem, state, (state.codes, state.duals), exact=False)

    def _advance(self, steps: int, rows: Tensor | None) -> Reading:
        report = self._run(steps, True, rows)
        self._fit: Tensor = report.fit
        self._fit_rows: Tensor | None = rows
        if self.problem.gamma is None:
            assert report.misfit is not None
            energy = report.misfit + select_rows(self.unexplained, rows)
        else:
            energy = self._misfit(report, rows)
        return Reading(
            self._objective(report, energy), self._blocks(report, rows), report.is_full_step
        )
