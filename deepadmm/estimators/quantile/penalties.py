"""The three penalties: how a pair of alphas becomes weights, and which alphas are worth trying."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepadmm.estimators.quantile.problem import Fit, Problem, Weights

_SCAD_KNEE = 3.7
# The first fit's weights, as shares of the pull of pure noise. It should keep too many groups
# rather than too few; but just below its noise level, the rank jumps to full when p ≥ n.
_FIRST_RANK, _FIRST_GROUP = 1.0, 0.6
# A grid goes down to this share of the pull of noise, and spans no more than this ratio.
_GRID_FLOOR, _GRID_RANGE = 0.2, 1e3
# It starts this far above the alpha at which the first coefficient enters.
_GRID_MARGIN = 1.1

Solver = Callable[[Problem, Weights, Fit], Fit]


class Alphas(NamedTuple):
    """λ_rank and λ_group."""

    rank: float
    group: float


class Plain:
    """Every weight is alpha. ``size`` is a singular value or a group norm of the first fit."""

    def weight(self, alpha: float, size: Tensor) -> Tensor:
        """c_i or d_jg."""
        return torch.full_like(size, alpha)

    def alpha(self, weight: Tensor, size: Tensor) -> Tensor:
        """The inverse of ``weight``."""
        return weight.expand_as(size)


class Adaptive(Plain):
    """``alpha / size``, so a zero stays zero."""

    def weight(self, alpha: float, size: Tensor) -> Tensor:
        return torch.where(size > 0, alpha / size, torch.inf)

    def alpha(self, weight: Tensor, size: Tensor) -> Tensor:
        return weight * size


class Scad(Plain):
    """SCAD's slope at ``size``: alpha up to alpha, and falling to zero at 3.7 alpha."""

    def weight(self, alpha: float, size: Tensor) -> Tensor:
        return ((_SCAD_KNEE * alpha - size) / (_SCAD_KNEE - 1)).clamp(0, alpha)

    def alpha(self, weight: Tensor, size: Tensor) -> Tensor:
        return torch.maximum(weight, (size + (_SCAD_KNEE - 1) * weight) / _SCAD_KNEE)


PENALTIES = {"plain": Plain(), "adaptive": Adaptive(), "scad": Scad()}


def noise_pull(problem: Problem) -> Weights:
    """About the largest gradient that noise puts on Z, and on any group.

    At the true quantiles the loss's subgradients have covariance ``min(τ, τ′) − ττ′`` whatever the
    noise's distribution and scale, so this needs no estimate of either.
    """
    levels, n = problem.levels.flatten(), problem.samples
    responses, rank = len(problem.responses), len(problem.span)
    covariance = (torch.minimum(levels[:, None], levels) - levels.outer(levels)) / len(levels) ** 2
    on_rank = covariance.sum().sqrt() * (math.sqrt(rank) + math.sqrt(responses)) / n
    on_group = ((problem.basis.T @ covariance @ problem.basis).trace() / n).sqrt()
    largest_of_many = math.sqrt(2 * math.log(1 + responses * len(problem.column_units)))
    return Weights(
        on_rank.expand(min(rank, responses)),
        (largest_of_many * on_group * problem.column_units).expand(responses, -1),
    )


class PenalisedProblem:
    """A problem with its penalty and first fit, ready to be solved for any alphas.

    An infinite alpha in ``fixed`` removes that part from the first fit too. A fold gives the
    ``samples`` of the whole data, so that alphas mean the same penalty on L in both: σ(XL) ∝ √n.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: str,
        fixed: tuple[float | None, float | None],
        solver: Solver,
        samples: int | None = None,
    ) -> None:
        self.problem, self.penalty, self.fixed, self.solver = problem, penalty, fixed, solver
        self.rule = PENALTIES[penalty]
        self.growth = math.sqrt((samples or problem.samples) / problem.samples)
        self.first = problem.null_fit()
        if penalty != "plain":
            noise = noise_pull(problem)
            rank = noise.rank * _FIRST_RANK + (math.inf if fixed[0] == math.inf else 0)
            group = noise.group * _FIRST_GROUP + (math.inf if fixed[1] == math.inf else 0)
            self.first = solver(problem, Weights(rank, group), self.first)
        self.sizes = Weights(
            self.growth * self.first.singular_values, problem.group_norms(self.first)
        )

    @property
    def has_every_rank(self) -> bool:
        """Whether the grid of λ_rank is one value for each factor, with nothing to try below."""
        return isinstance(self.rule, Scad) and bool(self.sizes.rank.any())

    def weights(self, alphas: Alphas) -> Weights:
        """c_i and d_jg."""
        rank = self.growth * self.rule.weight(alphas.rank, self.sizes.rank)
        return Weights(rank, self.rule.weight(alphas.group, self.sizes.group))

    def solve(self, alphas: Alphas, start: Fit | None = None) -> Fit:
        """The fit at ``alphas``, from a neighbour's or else from the first fit."""
        return self.solver(self.problem, self.weights(alphas), start or self.first)

    def grids(self, points: int) -> tuple[list[float], list[float]]:
        """Falling values of λ_rank and λ_group. Both parts are zero at the first pair."""
        problem = self.problem
        prohibitive = Weights(*(torch.full_like(size, math.inf) for size in self.sizes))
        intercepts_alone = self.solver(problem, prohibitive, problem.null_fit())
        pull, noise = problem.pull(intercepts_alone), noise_pull(problem)
        ranks = self._grid(pull.rank[:1], noise.rank, self.sizes.rank, points)
        kept = self.sizes.rank[self.sizes.rank > 0]
        if self.has_every_rank:
            # σ(Z) dwarfs the loss's gradient, so SCAD's weights jump from prohibitive to zero as
            # alpha passes σ_i / 3.7. One alpha between each two jumps is all there is to try.
            between = (kept * torch.cat([kept[1:], kept[-1:] / 4])).sqrt() / _SCAD_KNEE
            # The first lies well above σ_1, because a fold's can be larger.
            ranks = [1.5 * ranks[0], *between.tolist()]
        return ranks, self._grid(pull.group, noise.group, self.sizes.group, points)

    def _grid(self, pull: Tensor, noise: Tensor, sizes: Tensor, points: int) -> list[float]:
        top = _GRID_MARGIN * float(self.rule.alpha(pull, sizes).max()) if sizes.numel() else 0.0
        if top == 0:
            return [math.inf]
        floors = self.rule.alpha(_GRID_FLOOR * noise, sizes / 2)
        bottom = float(floors[sizes > 0].min() if sizes.any() else floors.min())
        bottom = min(max(bottom, top / _GRID_RANGE), top / 2)
        return [float(alpha) for alpha in np.geomspace(top, bottom, points)]
