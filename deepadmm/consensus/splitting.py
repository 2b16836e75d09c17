"""Consensus ADMM for the shared loop, with one all-reduce in each iteration."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.consensus.ranks import Ranks
from deepadmm.consensus.terms import Loss, Penalty
from deepadmm.solver import Residuals, Splitting
from deepadmm.solver.loop import relative

_RELAXATION = 1.6
# Each residual's scale is at least this fraction of the other's, so a zero x or dual can converge.
_FLOOR = 1e-2


class ConsensusState(NamedTuple):
    """x, the duals w_i, and the next iteration's relaxed copies h_i with ``mean(h_i + w_i)``.

    All are in the solver's units. The copies run half an iteration ahead, so that one all-reduce
    carries both the residual norms of this x and the next mean.
    """

    x: Tensor
    duals: Tensor
    copies: Tensor
    mean: Tensor
    mean_dual: Tensor
    rho: Tensor


class ConsensusSplitting(Splitting[ConsensusState]):
    """``x = prox_{g/(Bρ)}(mean(h_i + w_i))``, ``w_i += h_i − x``, ``x_i = prox_{f_i/ρ}(x − w_i)``.

    ``loss`` is a function of ``scale · x``, and ``blocks`` is B, over all ranks.
    """

    def __init__(
        self, loss: Loss, penalty: Penalty, ranks: Ranks, *, blocks: int, scale: Tensor
    ) -> None:
        self.loss, self.penalty, self.ranks = loss, penalty, ranks
        self.blocks, self.scale = blocks, scale
        self._loss_value = scale.new_zeros(())

    def start(self, rho: float) -> ConsensusState:
        zeros, step = self.loss._zeros, self.scale.new_full((1,), 1 / rho)
        copies = self._copies(zeros[0], zeros, step)
        mean = self.ranks.sum(copies.sum(0)) / self.blocks
        return ConsensusState(zeros[0], zeros, copies, mean, zeros[0], 1 / step)

    def advance(
        self, state: ConsensusState, steps: int, finished: Tensor | None
    ) -> tuple[ConsensusState, Residuals]:
        x, duals, copies, mean, mean_dual, rho = state
        shared_step = 1 / (self.blocks * rho[0] * self.scale.square())
        for remaining in reversed(range(steps)):
            previous, x = x, self.scale * self.penalty.prox(mean / self.scale, shared_step)
            gaps, mean_dual = copies - x, mean - x
            duals = duals + gaps
            copies = self._copies(x, duals, 1 / rho)
            sums = x.new_zeros(5)
            if not remaining:
                # Even x's own norms are summed, so that every rank stops at the same step.
                parts = gaps, duals, x.expand_as(gaps), (x - previous).expand_as(gaps)
                squares = (part.square().sum() for part in parts)
                sums = torch.stack([*squares, self.loss.value(x)])
            total = self.ranks.sum(torch.cat([(copies + duals).sum(0), sums]))
            mean, sums = total[: len(x)] / self.blocks, total[len(x) :]
        (gap, dual_size, size, move), self._loss_value = sums[:4, None].sqrt(), sums[4]
        residuals = Residuals(
            relative(gap, size, _FLOOR * dual_size), relative(move, dual_size, _FLOOR * size)
        )
        return ConsensusState(x, duals, copies, mean, mean_dual, rho), residuals

    def objective(self, state: ConsensusState) -> Tensor:
        return (self._loss_value + self.penalty.value(state.x / self.scale)).reshape(1)

    def rho(self, state: ConsensusState) -> Tensor:
        return state.rho

    def rescale(self, state: ConsensusState, factor: Tensor) -> ConsensusState:
        mean_dual = state.mean_dual / factor
        return state._replace(
            duals=state.duals / factor,
            mean=state.mean - state.mean_dual + mean_dual,
            mean_dual=mean_dual,
            rho=state.rho * factor,
        )

    def _copies(self, x: Tensor, duals: Tensor, step: Tensor) -> Tensor:
        copies = self.loss.prox(x - duals, step[0])
        if copies.shape != duals.shape:
            raise ValueError(
                f"loss.prox must return (blocks, size) = {tuple(duals.shape)}, "
                f"got {tuple(copies.shape)}"
            )
        return torch.lerp(x, copies.to(x), _RELAXATION)
