"""``max tr(SP) − α‖P‖₁`` over the Fantope, as the shared loop sees it."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.penalties import prox
from deepadmm.solver import Residuals, Splitting
from deepadmm.solver.loop import relative

_RELAXATION = 1.7
# The floor under the dual residual's scale, as a fraction of the last kept eigenvalue.
_DUAL_FLOOR = 1e-2


class FantopeState(NamedTuple):
    """P, which is on the Fantope; Y, which is sparse; the scaled dual U; and ρ, (1,)."""

    feasible: Tensor
    sparse: Tensor
    dual: Tensor
    rho: Tensor


class FantopeSplitting(Splitting[FantopeState]):
    """``P = Π(Y − U + S/ρ)``, ``Y = soft(H + U, α/ρ)``, ``U += H − Y``; H is P, relaxed."""

    def __init__(self, covariance: Tensor, rank: int, alpha: float) -> None:
        self.covariance, self.rank, self.alpha = covariance, rank, alpha
        eigenvalues, eigenvectors = torch.linalg.eigh(covariance)
        # Larger eigenvalues are clipped to 1 at any ρ, so the last kept one sets the units.
        unit = max(float(eigenvalues[-rank]), alpha, 1e-12 * float(eigenvalues[-1])) or 1.0
        self.dual_floor = _DUAL_FLOOR * unit
        projection = eigenvectors[:, -rank:] @ eigenvectors[:, -rank:].T
        rho = covariance.new_full((1,), unit)
        self.start = FantopeState(projection, projection, torch.zeros_like(projection), rho)

    def advance(
        self, state: FantopeState, steps: int, finished: Tensor | None
    ) -> tuple[FantopeState, Residuals]:
        feasible, sparse, dual, rho = state
        pull, threshold = self.covariance / rho, self.alpha / float(rho)
        for _ in range(steps):
            previous, feasible = sparse, prox.fantope(sparse - dual + pull, self.rank)
            target = torch.lerp(sparse, feasible, _RELAXATION) + dual
            sparse = prox.soft(target, threshold)
            dual = target - sparse
        residuals = Residuals(
            relative((feasible - sparse).norm(), feasible.norm())[None],
            relative(rho * (sparse - previous).norm(), rho * dual.norm(), self.dual_floor),
        )
        return FantopeState(feasible, sparse, dual, rho), residuals

    def objective(self, state: FantopeState) -> Tensor:
        value = (self.covariance * state.feasible).sum() - self.alpha * state.feasible.abs().sum()
        return -value[None]

    def rho(self, state: FantopeState) -> Tensor:
        return state.rho

    def rescale(self, state: FantopeState, factor: Tensor) -> FantopeState:
        return state._replace(dual=state.dual / factor, rho=state.rho * factor)


def candidates(covariance: Tensor, rank: int, alpha: float) -> Tensor:
    """The indices of the variables that the optimum can need.

    The penalty cancels any covariance of at most α. A variable with no larger one is a block of
    its own, and only the ``rank`` such blocks of largest variance can be chosen.
    """
    linked = (covariance.abs() > alpha).fill_diagonal_(False).any(0)
    strongest = torch.where(linked, -torch.inf, covariance.diagonal()).topk(rank).indices
    return linked.index_fill_(0, strongest, True).nonzero()[:, 0]
