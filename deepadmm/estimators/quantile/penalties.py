"""The three penalties, which turn a pair of alphas into weights, and the grids of alphas."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepadmm.estimators.quantile.problem import QuantileFit, QuantileProblem, Weights
from deepadmm.estimators.quantile.splitting import solve

_SCAD_KNEE = 3.7
# The first fit's weights, as fractions of the gradient of pure noise. Too many groups are safer
# than too few. The rank weight is not lowered, since for p ≥ n the rank would jump to full.
_FIRST_RANK, _FIRST_GROUP = 1.0, 0.6
# A grid goes down to this fraction of the noise gradient, and spans no more than this ratio.
_GRID_FLOOR, _GRID_RANGE = 0.2, 1e3
# A grid starts this far above the alpha at which the first coefficient enters.
_GRID_MARGIN = 1.1


class Alphas(NamedTuple):
    """λ_rank and λ_group."""

    rank: float
    group: float


class Plain:
    """Every weight is alpha. ``size`` is a singular value or a group norm of the first fit."""

    def weight(self, alpha: float, size: Tensor) -> Tensor:
        """Return the weight c_i or d_jg."""
        return torch.full_like(size, alpha)

    def alpha(self, weight: Tensor, size: Tensor) -> Tensor:
        """Return the alpha that gives this ``weight``."""
        return weight.expand_as(size)


class Adaptive(Plain):
    """The weight is ``alpha / size``, so a zero stays zero."""

    def weight(self, alpha: float, size: Tensor) -> Tensor:
        return torch.where(size > 0, alpha / size, torch.inf)

    def alpha(self, weight: Tensor, size: Tensor) -> Tensor:
        return weight * size


class Scad(Plain):
    """The weight is SCAD's slope: alpha up to a size of alpha, falling to zero at 3.7 alpha."""

    def weight(self, alpha: float, size: Tensor) -> Tensor:
        return ((_SCAD_KNEE * alpha - size) / (_SCAD_KNEE - 1)).clamp(0, alpha)

    def alpha(self, weight: Tensor, size: Tensor) -> Tensor:
        return torch.maximum(weight, (size + (_SCAD_KNEE - 1) * weight) / _SCAD_KNEE)


PENALTIES = {"plain": Plain(), "adaptive": Adaptive(), "scad": Scad()}


def noise_gradient(problem: QuantileProblem) -> Weights:
    """Estimate the largest gradient that pure noise puts on Z, and on any group.

    At the true quantiles, the subgradients of the loss have covariance ``min(τ, τ′) − ττ′`` for any
    noise. The distribution and the scale of the noise therefore need not be estimated.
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

    An infinite alpha in ``fixed`` removes that part from the first fit too. A fold passes the whole
    data's number of ``samples``. Since σ(XL) ∝ √n, its alphas then give the same penalty on L.
    """

    def __init__(
        self,
        problem: QuantileProblem,
        penalty: str,
        fixed: tuple[float | None, float | None],
        tol: float,
        max_iter: int,
        samples: int | None = None,
    ) -> None:
        self.problem, self.penalty, self.fixed = problem, penalty, fixed
        self.rule, self.tol, self.max_iter = PENALTIES[penalty], tol, max_iter
        self._minimise = partial(solve, problem, tol=tol, max_iter=max_iter)
        self.growth = math.sqrt((samples or problem.samples) / problem.samples)
        self.first = problem.null_fit()
        if penalty != "plain":
            noise = noise_gradient(problem)
            rank = noise.rank * _FIRST_RANK + (math.inf if fixed[0] == math.inf else 0)
            group = noise.group * _FIRST_GROUP + (math.inf if fixed[1] == math.inf else 0)
            self.first = self._minimise(Weights(rank, group), self.first)
        self.sizes = Weights(
            self.growth * self.first.singular_values, problem.group_norms(self.first)
        )

    @property
    def rank_grid_is_complete(self) -> bool:
        """Whether the grid of λ_rank has one value for each factor, so that it never extends."""
        return isinstance(self.rule, Scad) and bool(self.sizes.rank.any())

    def weights(self, alphas: Alphas) -> Weights:
        rank = self.growth * self.rule.weight(alphas.rank, self.sizes.rank)
        return Weights(rank, self.rule.weight(alphas.group, self.sizes.group))

    def solve(self, alphas: Alphas, start: QuantileFit | None = None) -> QuantileFit:
        """Solve at ``alphas``, warm-started from ``start`` or else from the first fit."""
        return self._minimise(self.weights(alphas), start or self.first)

    def grids(self, points: int) -> tuple[list[float], list[float]]:
        """Return descending values of λ_rank and λ_group. Both parts are zero at the first pair."""
        problem = self.problem
        prohibitive = Weights(*(torch.full_like(size, math.inf) for size in self.sizes))
        intercepts_alone = self._minimise(prohibitive, problem.null_fit())
        gradient, noise = problem.gradient_norms(intercepts_alone), noise_gradient(problem)
        ranks = self._grid(gradient.rank[:1], noise.rank, self.sizes.rank, points)
        kept = self.sizes.rank[self.sizes.rank > 0]
        if self.rank_grid_is_complete:
            # σ(Z) is far larger than the loss's gradient, so SCAD's weight jumps from prohibitive
            # to zero as alpha passes σ_i / 3.7. One alpha between each two jumps is enough.
            between = (kept * torch.cat([kept[1:], kept[-1:] / 4])).sqrt() / _SCAD_KNEE
            # The first alpha lies well above σ_1, because a fold's σ_1 can be larger.
            ranks = [1.5 * ranks[0], *between.tolist()]
        return ranks, self._grid(gradient.group, noise.group, self.sizes.group, points)

    def _grid(self, gradient: Tensor, noise: Tensor, sizes: Tensor, points: int) -> list[float]:
        top = _GRID_MARGIN * float(self.rule.alpha(gradient, sizes).max()) if sizes.numel() else 0.0
        if top == 0:
            return [math.inf]
        floors = self.rule.alpha(_GRID_FLOOR * noise, sizes / 2)
        bottom = float(floors[sizes > 0].min() if sizes.any() else floors.min())
        bottom = min(max(bottom, top / _GRID_RANGE), top / 2)
        return [float(alpha) for alpha in np.geomspace(top, bottom, points)]
