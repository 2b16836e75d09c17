"""``max tr(SP) − α‖P‖₁`` over the Fantope, split for the shared ADMM loop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.estimators.fantope.spectrum import LeadingSpectrum
from deepadmm.solver import Residuals, Splitting
from deepadmm.solver.loop import relative

_RELAXATION = 1.7
# The floor under the dual residual's scale, as a fraction of the last kept eigenvalue.
_DUAL_FLOOR = 1e-2
# A projection's error may be this fraction of the primal residual, so both fall together.
_INEXACTNESS, _ROUNDING = 0.3, 1e-11
_MANY_VARIABLES, _MAX_SPREAD = 500, 10


class FantopeState(NamedTuple):
    """The iterates: P on the Fantope, the sparse Y, the scaled dual U, and ρ of shape (1,)."""

    feasible: Tensor
    sparse: Tensor
    dual: Tensor
    rho: Tensor


class FantopeSplitting(Splitting[FantopeState]):
    """``P = Π(Y − U + S/ρ)``, ``Y = soft(H + U, α/ρ)``, ``U += H − Y``; H is P, relaxed.

    ``on_check(steps, residual)`` is called at each convergence check, with the larger residual.
    """

    def __init__(
        self,
        covariance: Tensor,
        rank: int,
        alpha: float,
        *,
        tol: float,
        on_check: Callable[[int, float], None],
    ) -> None:
        self.alpha, self.tol, self.on_check = alpha, tol, on_check
        self.spectrum, self.accuracy = LeadingSpectrum(covariance, rank), _INEXACTNESS
        values, vectors = self.spectrum.values, self.spectrum.vectors[:, :rank]
        # Larger eigenvalues are clipped to 1 at any ρ, so the last kept one sets the units.
        unit = max(float(values[rank - 1]), alpha, 1e-12 * float(values[0])) or 1.0
        # float32 halves the time, but its rounding must stay far below tol in both residuals. That
        # needs eigenvalues of similar size, and a dual (of norm about αp) not much smaller than ρ.
        size = len(covariance)
        suits_float32 = float(values[0]) < _MAX_SPREAD * unit < _MAX_SPREAD * 2 * alpha * size
        if suits_float32 and size >= _MANY_VARIABLES and tol >= 1e-4 and 1e-12 < unit < 1e12:
            covariance, vectors = covariance.float(), vectors.float()
        self.covariance = covariance
        self.dual_floor = _DUAL_FLOOR * unit
        # With many variables, a ρ below the norm of the dual gives early iterates a high rank.
        first_rho = max(unit, alpha * size * (size >= _MANY_VARIABLES))
        projection, rho = vectors @ vectors.T, covariance.new_full((1,), first_rho)
        self.start = FantopeState(projection, projection, torch.zeros_like(projection), rho)

    def advance(
        self, state: FantopeState, steps: int, finished: Tensor | None
    ) -> tuple[FantopeState, Residuals]:
        rho, threshold = state.rho, self.alpha / float(state.rho)
        # Passes over p × p entries take most of the time, so the steps work in place on Y + U.
        total, dual = state.sparse + state.dual, state.dual.clone()
        argument = torch.empty_like(total)
        for step in range(steps):
            if step == steps - 1:
                previous = total - dual
            torch.add(total, dual, alpha=-2, out=argument).add_(
                self.covariance, alpha=1 / float(rho)
            )
            weights, vectors = self.spectrum.project(argument, self.accuracy)
            total.lerp_(dual, _RELAXATION).addmm_(vectors * weights, vectors.T, alpha=_RELAXATION)
            torch.clamp(total, -threshold, threshold, out=dual)
        feasible, sparse = (vectors * weights) @ vectors.T, total.sub_(dual)

        gap, change = _norm(feasible - sparse), _norm(previous.sub_(sparse))
        residuals = Residuals(
            relative(gap, weights.norm())[None],
            relative(rho * change, rho * _norm(dual), self.dual_floor),
        )
        worst = float(torch.maximum(*residuals))
        self.accuracy = max(_INEXACTNESS * float(gap), _ROUNDING, 0.1 * self.tol)
        if worst <= self.tol and not self.spectrum.is_complete(argument, max(self.tol, _ROUNDING)):
            residuals = residuals._replace(primal=torch.ones_like(rho))
        self.on_check(steps, worst)
        return FantopeState(feasible, sparse, dual, rho), residuals

    def objective(self, state: FantopeState) -> Tensor:
        value = (self.covariance * state.feasible).sum() - self.alpha * state.feasible.abs().sum()
        return -value[None]

    def rho(self, state: FantopeState) -> Tensor:
        return state.rho

    def rescale(self, state: FantopeState, factor: Tensor) -> FantopeState:
        return state._replace(dual=state.dual / factor, rho=state.rho * factor)


def _norm(matrix: Tensor) -> Tensor:
    """Sum by rows first, because one long sum in float32 loses digits."""
    return matrix.norm(dim=1).norm()


def candidates(covariance: Tensor, rank: int, alpha: float) -> Tensor:
    """Return the indices of the variables that can be nonzero at the optimum.

    The penalty cancels any covariance of at most α. A variable with no larger covariance forms its
    own block, and only the ``rank`` such blocks of largest variance can be chosen.
    """
    linked = (covariance.abs() > alpha).fill_diagonal_(False).any(0)
    strongest = torch.where(linked, -torch.inf, covariance.diagonal()).topk(rank).indices
    return linked.index_fill_(0, strongest, True).nonzero()[:, 0]
