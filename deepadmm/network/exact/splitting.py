"""The multi-layer problem as the shared loop sees it, and when a sample may stop."""

import math

import torch
from torch import Tensor

from deepadmm.backends.coder import select_rows
from deepadmm.network.exact.certificate import Certificate
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.method import Method
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import residuals_of
from deepadmm.network.exact.rho import fall_after, penalty_factors
from deepadmm.solver import Residuals, Splitting
from deepadmm.utils.tensors import sample_norm

# After a proof fails, the iterations must grow by this factor before the next is tried.
_PATIENCE = 1.12
# At these iterations, samples whose residuals are this many times tol get a rescue.
_RESCUES = ((300, 5.0), (700, 0.0))
# Sums are this many ε from exact.
_ROUNDING = 16
# A bound of this fraction of the objective does not set the optimum apart from zero.
_NO_BOUND = 1e-6


def allowance_for(tol: float) -> float:
    """The largest gap of a converged sample, as a fraction of its objective: 0.1% by default.

    The objective's error falls as the square of the residuals, but what can be proven does not.
    """
    return max(10 * tol, math.sqrt(tol) / 10)


class SparseCoding(Splitting[Method]):
    """A sample stops once its residuals pass, and a dual bound proves its objective.

    ``precision`` is that of the result, which may be lower than that of the problem.
    """

    def __init__(
        self, problem: Problem, data_term: DataTerm | None, tol: float, precision: torch.dtype
    ) -> None:
        self.problem, self.tol, self.allowance = problem, tol, allowance_for(tol)
        self.certificate = Certificate(problem, data_term) if problem.is_known else None
        self.alpha, self.eps = float(problem.stage.relaxation()), torch.finfo(precision).eps
        self.signal_size = problem.mu[0].sqrt() * sample_norm(problem.guess)
        self.bound = torch.zeros_like(self.signal_size)
        self._done, self._next_proof = 0, torch.zeros_like(self.bound)
        self._is_split = data_term is not None and data_term.is_split
        self._rescues = list(_RESCUES)
        self._is_complete = torch.zeros_like(self.bound, dtype=torch.bool)
        self._may_be_zero = self._is_complete.clone()
        self._none_passed = False
        rounding = 4 * torch.finfo(self.bound.dtype).eps * self.signal_size
        self._zero_objective = rounding.square() / 2
        self._latest = [self.bound] * 3  # the objective and the two residuals

    def advance(
        self, state: Method, steps: int, finished: Tensor | None
    ) -> tuple[Method, Residuals]:
        if finished is not None:
            state = self._rescued(state, finished)
        self._rows = rows = self._unfinished(state, finished)
        self._reading = reading = state.advance(steps, rows)
        size = select_rows(self.signal_size, rows)
        residuals = residuals_of(reading, self.alpha, size)
        if self.certificate is not None:
            # Nothing lies below an objective of zero, where the dual is rounding error alone.
            is_zero = reading.objective <= select_rows(self._zero_objective, rows)
            residuals = Residuals(residuals.primal, residuals.dual.masked_fill(is_zero, 0))
        if self.problem.is_joint:
            residuals = Residuals(*(each.max().expand_as(each) for each in residuals))
        if rows is None:
            self._latest = [reading.objective, *residuals]
        else:
            pairs = zip(self._latest, [reading.objective, *residuals], strict=True)
            self._latest = [whole.index_copy(0, rows, part) for whole, part in pairs]
        self._is_complete[slice(None) if rows is None else rows] = reading.complete
        self._done += steps
        return state, Residuals(*self._latest[1:])

    def confirm(self, state: Method, passed: Tensor, is_last: bool) -> Tensor:
        # Most tests end here, which spares an accelerator the waits and small kernels below.
        self._none_passed = not is_last and not bool(passed.any())
        if self._none_passed:
            return passed
        ready = passed & self._is_complete
        if bool((passed & ~ready).any()):
            state.request_full_step()
        if self.certificate is None:
            return ready
        objective = self.objective(state)
        due = ready & ~self.is_proven(objective) & (is_last | (self._done >= self._next_proof))
        self._raise_bound(state, due, self.allowance)
        self._next_proof.masked_fill_(due, self._done * _PATIENCE)
        if is_last:
            self._raise_bound(state, ~ready, 0.0)
        return ready & self.is_proven(objective)

    def gap(self, objective: Tensor) -> Tensor:
        if self.certificate is None:
            return torch.full_like(objective, torch.inf)
        objective = self.problem.pooled(objective)
        gap = (objective - self.bound).relu() + _ROUNDING * self.eps * objective
        return gap.nan_to_num(torch.inf, torch.inf)

    def is_proven(self, objective: Tensor) -> Tensor:
        assert self.certificate is not None
        gap, objective = self.gap(objective), self.problem.pooled(objective)
        proven = (gap <= self.allowance * objective) & objective.isfinite()
        # No fraction of an optimum of zero can be met, so the signal gives the scale.
        negligible = (max(self.tol / 10, 4 * self.eps) * self.signal_size).square() / 2
        return proven | (self._may_be_zero & (objective <= self.problem.pooled(negligible)))

    def objective(self, state: Method) -> Tensor:
        return self._latest[0]

    def rho(self, state: Method) -> Tensor:
        return state.rho

    def rho_factor(self, state: Method, residuals: Residuals) -> Tensor:
        fall = fall_after(self._done) if self._is_split else 1.0
        factors = penalty_factors(
            self._reading.blocks, select_rows(self.signal_size, self._rows), fall
        )
        if self.problem.is_joint:
            return factors.clamp(0.1, 10).log().mean(1, keepdim=True).exp().expand_as(factors)
        if self._rows is None:
            return factors
        return factors.new_ones(len(factors), len(self.bound)).index_copy_(1, self._rows, factors)

    def rescale(self, state: Method, factor: Tensor) -> Method:
        state.rescale(factor)
        return state

    def _rescued(self, method: Method, finished: Tensor) -> Method:
        if not self._rescues or self._done < self._rescues[0][0] or not self.tol:
            return method
        _, slowness = self._rescues.pop(0)
        slow = ~finished & (torch.maximum(*self._latest[1:]) >= slowness * self.tol)
        return method.rescued(slow.nonzero()[:, 0]) if slow.any() else method

    def _unfinished(self, method: Method, finished: Tensor | None) -> Tensor | None:
        if finished is None or self._none_passed or not self.problem.has_alike_samples:
            return None
        count = int(finished.sum())
        return (
            (~finished).nonzero()[:, 0]
            if count and count >= method.skip_fraction * len(finished)
            else None
        )

    def _raise_bound(self, method: Method, wanted: Tensor, allowance: float) -> None:
        assert self.certificate is not None
        if not wanted.any():
            return
        is_separable = self.certificate.data_term is None and self.problem.has_alike_samples
        rows = wanted.nonzero()[:, 0] if is_separable and not wanted.all() else None
        objective = self.problem.pooled(self.objective(method))
        enough = objective * (1 - allowance + _ROUNDING * self.eps) * wanted
        multipliers = method.multipliers(rows)
        found = self.certificate.lower_bound(
            multipliers, select_rows(enough, rows), allowance, rows, method.violation
        )
        found = found if rows is None else torch.zeros_like(self.bound).index_copy_(0, rows, found)
        self.bound = torch.maximum(self.bound, found * wanted)
        is_unbounded = wanted & (self.bound <= _NO_BOUND * objective)
        if allowance and is_unbounded.any() and self.certificate.fits_for_free(multipliers):
            self._may_be_zero |= is_unbounded
