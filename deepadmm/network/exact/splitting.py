"""The multi-layer problem as a ``Splitting``: its stopping rule, its gap and its choice of ρ."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import Coder, select_rows
from deepadmm.layers import ADMMState
from deepadmm.network.exact.certificate import Certificate, Multipliers
from deepadmm.network.exact.conjugate import penalty_minimum
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.rho import Block, beta_factors, residuals_of
from deepadmm.solver import Residuals, Splitting
from deepadmm.utils.tensors import sample_norm

# After a failed certificate, the iteration count must grow by this factor before the next attempt.
_RETRY_GROWTH = 1.12
# The rounding error of a sum, in units of ε.
_ROUNDING = 16
# A lower bound below this fraction of the objective does not show that the optimum is positive.
_NEGLIGIBLE_BOUND = 1e-6
# With a split data term, y, its dual and the codes spiral towards their limit. The step then
# suggests a lower β, which would remove the damping. Decreases are slowed after this iteration.
_FREE_DECREASE_ITERATIONS = 40


class Options(NamedTuple):
    """The settings of one solve. ``ADMMNet.solve`` documents the first three.

    Without ``choose_rho``, ρ starts at the stage's own value. With ``sparse``, the result has
    sparse codes and no duals, and a native coder never builds a dense code.
    """

    tol: float
    max_iterations: int
    balance: bool = True
    choose_rho: bool = True
    sparse: bool = False


class SparseCoding(Splitting[ADMMState]):
    """The stopping rule: a sample's residuals must pass, and a dual bound must certify its gap.

    Subclasses implement ``advance``, which ends with ``_record``, and ``rescale``. ``precision``
    is the dtype of the result, which may be lower than that of the problem.
    """

    # The coder that runs the steps, unless the network's modules do.
    coder: Coder | None = None
    _step_bound: Tensor | None = None

    def __init__(
        self, problem: Problem, data_term: DataTerm | None, options: Options, precision: torch.dtype
    ) -> None:
        self.problem, self.data_term, self.mu = problem, data_term, problem.layers[0].mu
        self.tol, self.balance = options.tol, options.balance
        # The objective's error falls as the square of the residuals, but the certified gap is
        # only linear in them. The default tol gives 0.1% of the objective.
        self.gap_tol = max(10 * self.tol, math.sqrt(self.tol) / 10)
        minimum = penalty_minimum(problem)
        self.certificate = None if minimum is None else Certificate(problem, data_term, minimum)
        self.alpha, self.eps = float(problem.stage.relaxation()), torch.finfo(precision).eps
        self.signal_size = self.mu.sqrt() * sample_norm(problem.guess)
        self.bound = torch.zeros_like(self.signal_size)
        self._iterations, self._next_attempt = 0, torch.zeros_like(self.bound)
        self._had_full_step = torch.zeros_like(self.bound, dtype=torch.bool)
        self._optimum_may_be_zero = self._had_full_step.clone()
        self._none_passed = False
        rounding = 4 * torch.finfo(self.bound.dtype).eps * self.signal_size
        self._zero_objective = rounding.square() / 2
        self._latest = [self.bound] * 3  # the objective, and the primal and dual residuals

    @abstractmethod
    def initial_state(self, start: ADMMState, is_resumed: bool) -> ADMMState:
        """Return the loop's first state. The codes and duals are zero unless ``is_resumed``."""

    @abstractmethod
    def multipliers(self, state: ADMMState, rows: Tensor | None) -> Multipliers:
        """Estimate the dual optimum. ``rows`` must be among the samples of the last step."""

    def first_fit(self, state: ADMMState) -> Tensor:
        """Return ``D₁z₁``. Only a problem with a smooth part needs it."""
        return self.problem.layers[0].decode(state.codes[0]).reshape(state.signal.shape)

    def final_state(self, state: ADMMState, sparse: bool) -> ADMMState:
        """Return the last iterate. With ``sparse``, it has sparse codes and no duals."""
        return with_sparse_codes(state) if sparse else state

    def objective(self, state: ADMMState) -> Tensor:
        return self._latest[0]

    def rho(self, state: ADMMState) -> Tensor:
        return state.rho

    def rho_factor(self, state: ADMMState, residuals: Residuals) -> Tensor:
        is_split = self.data_term is not None and self.data_term.is_split
        power = min(_FREE_DECREASE_ITERATIONS / self._iterations, 1.0) if is_split else 1.0
        factors = beta_factors(self._blocks, select_rows(self.signal_size, self._rows), power)
        if self.problem.is_joint:
            return factors.clamp(0.1, 10).log().mean(1, keepdim=True).exp().expand_as(factors)
        if self._rows is None:
            return factors
        return factors.new_ones(len(factors), len(self.bound)).index_copy_(1, self._rows, factors)

    def confirm(self, state: ADMMState, passed: Tensor, is_last: bool) -> Tensor:
        # Most tests return here, which avoids the device synchronisations below.
        self._none_passed = not is_last and not bool(passed.any())
        if self._none_passed:
            if self.coder is not None:
                self.coder.note_residuals(self._latest[1], self._latest[2], self.tol)
            return passed
        ready = passed & self._had_full_step
        if self.coder is not None and bool((passed & ~ready).any()):
            self.coder.request_full_step()
        if self.certificate is None:
            return ready
        objective, may_retry = self.objective(state), self._iterations >= self._next_attempt
        due = ready & ~self.is_certified(objective) & (is_last | may_retry)
        self._raise_bound(state, due, self.gap_tol)
        self._next_attempt.masked_fill_(due, self._iterations * _RETRY_GROWTH)
        if is_last:
            # Without repairs, the certificate would only find the last step's own bound again.
            has_bound = self._step_bound is not None and self._step_bound > 0
            self._raise_bound(state, ~(ready | has_bound), 0.0)
        return ready & self.is_certified(objective)

    def gap(self, objective: Tensor) -> Tensor:
        """Return an upper bound on ``objective`` minus the optimum, (batch,)."""
        if self.certificate is None:
            return torch.full_like(objective, torch.inf)
        rounding = _ROUNDING * self.eps * self.problem.pooled(objective.abs())
        gap = (self.above_minimum(objective) - self.bound).relu() + rounding
        return gap.nan_to_num(torch.inf, torch.inf)

    def above_minimum(self, objective: Tensor) -> Tensor:
        """Return the pooled objective minus the penalties' minimum. A relative gap refers to it."""
        minimum = 0.0 if self.certificate is None else self.certificate.minimum
        return self.problem.pooled(objective - minimum)

    def is_certified(self, objective: Tensor) -> Tensor:
        gap, objective = self.gap(objective), self.above_minimum(objective)
        certified = (gap <= self.gap_tol * objective) & objective.isfinite()
        # A relative gap cannot be met if the optimum is zero, so the signal sets the scale there.
        negligible = (max(self.tol / 10, 4 * self.eps) * self.signal_size).square() / 2
        is_negligible = objective <= self.problem.pooled(negligible)
        return certified | (self._optimum_may_be_zero & is_negligible)

    def _active_rows(self, finished: Tensor | None, skip_fraction: float) -> Tensor | None:
        """Return the unfinished samples' indices, or None if all samples should be iterated."""
        if finished is None or self._none_passed or not self.problem.can_skip_samples:
            return None
        count = int(finished.sum())
        is_worthwhile = count and count >= skip_fraction * len(finished)
        return (~finished).nonzero()[:, 0] if is_worthwhile else None

    def _record(
        self,
        steps: int,
        rows: Tensor | None,
        objective: Tensor,
        blocks: Sequence[Block],
        is_full_step: bool = True,
        infeasibility: Tensor | None = None,
    ) -> Residuals:
        """Store the last step's measurements for ``rows``. Return the whole batch's residuals.

        ``infeasibility`` is the relative violation of a data constraint that has a dual variable.
        """
        self._rows, self._blocks, self._step_bound = rows, blocks, None
        primal, dual = residuals_of(blocks, self.alpha, select_rows(self.signal_size, rows))
        primal = primal if infeasibility is None else primal.hypot(infeasibility)
        if self.certificate is not None:
            # At its lower limit the objective is optimal, and the dual residual is only rounding.
            excess = objective - self.certificate.minimum
            dual = dual.masked_fill(excess <= select_rows(self._zero_objective, rows), 0)
        if self.problem.is_joint:
            primal, dual = (each.max().expand_as(each) for each in (primal, dual))
        pairs = zip(self._latest, [objective, primal, dual], strict=True)
        self._latest = [new if rows is None else old.index_copy(0, rows, new) for old, new in pairs]
        self._had_full_step[slice(None) if rows is None else rows] = is_full_step
        self._iterations += steps
        return Residuals(*self._latest[1:])

    def _record_bound(self, found: Tensor) -> None:
        """Keep the lower bounds that came with the last recorded step. Zero stands for none."""
        if self._rows is not None:
            found = torch.zeros_like(self.bound).index_copy_(0, self._rows, found)
        self.bound, self._step_bound = torch.fmax(self.bound, found), found

    def _raise_bound(self, state: ADMMState, wanted: Tensor, gap_tol: float) -> None:
        """Improve the lower bound of the ``wanted`` samples, aiming at the relative ``gap_tol``."""
        assert self.certificate is not None
        if not wanted.any():
            return
        is_subset = self.problem.can_skip_samples and not wanted.all()
        rows = wanted.nonzero()[:, 0] if is_subset else None
        objective = self.above_minimum(self.objective(state))
        goal = select_rows(objective * (1 - gap_tol + _ROUNDING * self.eps) * wanted, rows)
        multipliers = self.multipliers(state, rows)
        found = self.certificate.lower_bound(multipliers, goal, gap_tol, rows, self.coder)
        found = found if rows is None else torch.zeros_like(self.bound).index_copy_(0, rows, found)
        self.bound = torch.maximum(self.bound, found * wanted)
        has_no_bound = wanted & (self.bound <= _NEGLIGIBLE_BOUND * objective)
        if gap_tol and has_no_bound.any() and self.certificate.optimum_may_be_zero(multipliers):
            self._optimum_may_be_zero |= has_no_bound


def with_sparse_codes(state: ADMMState) -> ADMMState:
    return state._replace(codes=tuple(code.to_sparse() for code in state.codes), duals=())
