"""One quantile regression with fixed weights, solved by ADMM on a working set of predictors.

Each term gets its own variable: the residuals E for the check loss, Θ for the group norms and Z
for the singular values. An iteration projects the three onto ``E_ℓ = Y − Z − V_ℓΘ`` together, and
then applies each one's prox. That makes two blocks, so over-relaxation is safe.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.estimators.quantile.problem import (
    QuantileFit,
    QuantileProblem,
    Weights,
    check_loss,
    weighted_sum,
)
from deepadmm.penalties import prox
from deepadmm.solver import Residuals, Splitting, iterate

_RELAXATION = 1.6
# κ and ν, as multiples of the mean curvature that the constraint gives Θ and Z. A smaller ν would
# suit convex problems, but makes those with unequal c_i cycle.
_SPLINE_RHO, _LOW_RANK_RHO = 0.6, 2.0
_FIRST_STEP = 0.35  # of a typical residual
# An epoch lasts this many iterations, or this share of all those so far.
_SHORTEST_EPOCH, _EPOCH_SHARE = 20, 0.25
# Predictors this close to entering join the working set, which usually saves a second round.
_ENTRY_MARGIN = 0.8
# float32 is used while its rounding error is this many times smaller than the tolerance.
_PRECISION_MARGIN = 10


class Blocks(NamedTuple):
    """One tensor for each term: (b, m, n), (K, m, columns) and (m, n)."""

    residuals: Tensor
    splines: Tensor
    low_rank: Tensor

    def minus(self, other: "Blocks") -> "Blocks":
        return Blocks(*(a - b for a, b in zip(self, other, strict=True)))

    def towards(self, other: "Blocks", share: float) -> "Blocks":
        return Blocks(*(a.lerp(b, share) for a, b in zip(self, other, strict=True)))


class QuantileState(NamedTuple):
    """``primal`` is the prox of ``shifted``, and their difference is the scaled dual."""

    shifted: Blocks
    primal: Blocks
    step: float
    mean: Blocks  # of ``shifted``, over the ``age`` iterates of this epoch
    age: int = 1
    iterations: int = 0


class QuantileSplitting(Splitting[QuantileState]):
    """The objective over the rows ``columns`` of the design, of which the first is the intercept.

    For n·b times the objective, the penalty parameter is ρ = ``1/step`` on E, κρ on Θ and νρ on Z.
    The iterations run in ``dtype``. Fits are given and returned in float64.
    """

    balance_band = 1.3  # it can be narrow, because changing ρ needs no factorisation

    def __init__(
        self, problem: QuantileProblem, weights: Weights, columns: Tensor, dtype: torch.dtype
    ) -> None:
        self.problem, self.columns, self.dtype = problem, columns, dtype
        self.responses, self.levels = problem.responses.to(dtype), problem.levels.to(dtype)
        self.span, self.design = problem.span.to(dtype), problem.design[columns].to(dtype)
        levels, size = problem.basis.shape
        self.terms = problem.samples * levels
        self.kappa = _SPLINE_RHO * problem.samples * float(problem.basis.square().sum()) / size
        self.nu = _LOW_RANK_RHO * levels

        group = torch.nn.functional.pad(weights.group / problem.column_units, (1, 0))
        self.weights = Weights(weights.rank.to(dtype), group[:, columns].to(dtype))
        self.has_low_rank = bool(weights.rank.isfinite().any())

        # Eliminating Z leaves XᵀX ⊗ (ΦᵀΦ − γffᵀ) + κI with f = Φᵀ1, so V is never formed. Θ stays
        # in the eigenvectors of the second factor throughout: a rotation keeps its group norms.
        self.gamma = 1 / (levels + self.nu) if self.has_low_rank else 0.0
        totals = problem.basis.sum(0)
        coupling = problem.basis.T @ problem.basis - self.gamma * totals.outer(totals)
        eigenvalues, self.rotation = torch.linalg.eigh(coupling)
        self.basis = (problem.basis @ self.rotation).to(dtype)
        self.totals = self.basis.sum(0)
        self.left, values, right = torch.linalg.svd(self.design, full_matrices=False)
        self.right = (values[:, None] * right).contiguous()
        self.inverse = 1 / (eigenvalues[:, None, None].to(dtype) * values.square() + self.kappa)

    def start(self, fit: QuantileFit) -> QuantileState:
        """Convert ``fit`` to a state. Stationarity gives the duals of Θ and Z from that of E."""
        residuals = self.problem.residuals(fit).to(self.dtype)
        step = fit.step or _FIRST_STEP * self.problem.typical_residual(residuals)
        splines = _mix(self.rotation.T, fit.splines[:, :, self.columns]).to(self.dtype)
        dual = step * fit.signs.to(self.dtype)
        shifted = Blocks(
            residuals + dual,
            splines + _mix(self.basis.T, dual) @ self.design.T / self.kappa,
            fit.low_rank.to(self.dtype) @ self.span + dual.sum(0) / self.nu,
        )
        return QuantileState(shifted, self._prox(shifted, step), step, shifted)

    def finish(self, state: QuantileState) -> QuantileFit:
        shifted, primal, step = state.shifted, state.primal, state.step
        splines = self.rotation.new_zeros(*primal.splines.shape[:2], len(self.problem.design))
        splines[:, :, self.columns] = _mix(self.rotation, primal.splines.double())
        # Z is shrunk again in float64, so that rounding errors do not become singular values.
        low_rank = self._shrink_low_rank(self.problem.span @ shifted.low_rank.double().T, step)
        return QuantileFit(
            splines, low_rank, (shifted.residuals - primal.residuals).double() / step, step
        )

    def advance(
        self, state: QuantileState, steps: int, finished: Tensor | None
    ) -> tuple[QuantileState, Residuals]:
        """Iterate. At the end of an epoch, restart from its mean if that has smaller residuals.

        The check loss is piecewise linear, so the iterates circle the solution long before they
        reach it. Their mean is close to the centre.
        """
        for _ in range(steps):
            before, state = state, self._step(state)
        residuals = self._measure(before, state)
        if state.age < max(_SHORTEST_EPOCH, _EPOCH_SHARE * state.iterations):
            return state, residuals
        centre = _new_epoch(state.mean, self._prox(state.mean, state.step), state)
        jumped = self._step(centre)
        jumped_residuals = self._measure(centre, jumped)
        if bool(torch.maximum(*jumped_residuals) < torch.maximum(*residuals)):
            return jumped, jumped_residuals
        return _new_epoch(state.shifted, state.primal, state), residuals

    def objective(self, state: QuantileState) -> Tensor:
        """Return the objective at the split variables, which agree once converged."""
        residuals, splines, low_rank = state.primal
        loss = check_loss(residuals, self.levels).sum() / self.terms
        values = torch.linalg.svdvals(low_rank.T)[: len(self.weights.rank)]
        rank = self.weights.rank.nan_to_num(posinf=0.0) @ values
        return (loss + rank + weighted_sum(self.weights.group, splines.norm(dim=0))).reshape(1)

    def rho(self, state: QuantileState) -> Tensor:
        return self.design.new_full((1,), 1 / state.step)

    def rescale(self, state: QuantileState, factor: Tensor) -> QuantileState:
        """Scale all three penalty parameters together, so that the factorisation stays valid."""
        shifted = state.primal.towards(state.shifted, 1 / float(factor))
        return _new_epoch(shifted, state.primal, state)._replace(step=state.step / float(factor))

    def _step(self, state: QuantileState) -> QuantileState:
        """Take a relaxed ADMM step in Douglas-Rachford form, which needs no separate dual step."""
        moves = self._project(state.shifted.towards(state.primal, 2.0)).minus(state.primal)
        pairs = zip(state.shifted, moves, strict=True)
        shifted = Blocks(*(point.add(move, alpha=_RELAXATION) for point, move in pairs))
        mean = state.mean.towards(shifted, 1 / (state.age + 1))
        primal = self._prox(shifted, state.step)
        return QuantileState(shifted, primal, state.step, mean, state.age + 1, state.iterations + 1)

    def _project(self, point: Blocks) -> Blocks:
        """Project onto the constraint ``E_ℓ = Y − Z − V_ℓΘ``, in the norm of ``_norm``."""
        explained = len(self.basis) * self.responses - point.residuals.sum(0)
        shared = explained.add_(point.low_rank, alpha=self.nu).mul_(self.gamma)
        target = _mix(-self.basis.T, point.residuals)
        target.addcmul_(self.totals[:, None, None], self.responses - shared)
        given = point.splines @ self.left
        solved = (target @ self.right.T).add_(given, alpha=self.kappa).mul_(self.inverse)
        splines = point.splines + (solved - given) @ self.left.T
        sparse = solved @ self.right
        low_rank = shared.sub_(_mix(self.totals[None], sparse)[0], alpha=self.gamma)
        return Blocks(_mix(-self.basis, sparse).add_(self.responses - low_rank), splines, low_rank)

    def _prox(self, point: Blocks, step: float) -> Blocks:
        residuals = prox.quantile(point.residuals, step, self.levels)
        thresholds = self.weights.group * (step * self.terms / self.kappa)
        splines = prox.group(point.splines, thresholds, dim=0)
        if not self.has_low_rank:
            return Blocks(residuals, splines, torch.zeros_like(point.low_rank))
        # Z = XL lies in the span of X, so it is projected there before it is shrunk.
        shrunk = self._shrink_low_rank((point.low_rank @ self.span.T).T, step)
        return Blocks(residuals, splines, shrunk @ self.span)

    def _shrink_low_rank(self, coordinates: Tensor, step: float) -> Tensor:
        thresholds = self.weights.rank * (step * self.terms / self.nu)
        return prox.singular_value(coordinates, thresholds).T

    def _measure(self, before: QuantileState, after: QuantileState) -> Residuals:
        """Return the RMS changes of the duals (relative to a typical residual) and of the primals.

        With these constants, the objective's relative error is about 1/20 of the larger result.
        """
        primal_change = after.primal.minus(before.primal)
        dual_change = after.shifted.minus(before.shifted).minus(primal_change)
        root = math.sqrt(after.primal.residuals.numel())
        typical = self.problem.typical_residual(after.primal.residuals)
        return Residuals(
            self._norm(dual_change) / (root * typical * 0.8),
            self._norm(primal_change) / (root * after.step * 2),
        )

    def _norm(self, point: Blocks) -> Tensor:
        residuals, splines, low_rank = (block.square().sum() for block in point)
        return (residuals + self.kappa * splines + self.nu * low_rank).sqrt().reshape(1)


def _mix(matrix: Tensor, stack: Tensor) -> Tensor:
    """Apply ``matrix`` along the first axis of ``stack``."""
    return (matrix @ stack.flatten(1)).unflatten(1, stack.shape[1:])


def _new_epoch(shifted: Blocks, primal: Blocks, old: QuantileState) -> QuantileState:
    return QuantileState(shifted, primal, old.step, mean=shifted, iterations=old.iterations)


def solve(
    problem: QuantileProblem, weights: Weights, start: QuantileFit, *, tol: float, max_iter: int
) -> QuantileFit:
    """Minimise the objective for fixed ``weights``, in rounds of at most ``max_iter`` iterations.

    Another round follows if a predictor outside the working set should enter, or if the residuals
    have become too small for float32.
    """
    fit, iterations = start, 0
    working = (fit.support & weights.group.isfinite()).any(dim=0)
    gradient, single = problem.gradient_norms(fit).group, _float32_suffices(problem, fit, tol)
    while True:
        working = working | (gradient > _ENTRY_MARGIN * weights.group).any(dim=0)
        columns = torch.cat([working.new_ones(1), working]).nonzero().flatten()
        dtype = torch.float32 if single else torch.float64
        splitting = QuantileSplitting(problem, weights, columns, dtype)
        state = splitting.start(fit)
        run = iterate(splitting, state, tol=tol, max_iterations=max_iter, limit_name="max_iter")
        fit, iterations = splitting.finish(run.state), iterations + run.iterations
        gradient, converged = problem.gradient_norms(fit).group, bool(run.converged)
        if single and not _float32_suffices(problem, fit, tol):
            single = False
        elif not converged or not bool((gradient > weights.group)[:, ~working].any()):
            return replace(fit, iterations=iterations, converged=converged, message=run.message)


def _float32_suffices(problem: QuantileProblem, fit: QuantileFit, tol: float) -> bool:
    """float32 halves the time, but fails on huge outliers, near-exact fits or a tight ``tol``."""
    largest, limits = float(problem.responses.abs().max()), torch.finfo(torch.float32)
    wanted = tol * problem.typical_residual(problem.residuals(fit))
    squares_are_safe = limits.tiny**0.25 < largest < limits.max**0.25
    return squares_are_safe and _PRECISION_MARGIN * limits.eps * largest < wanted
