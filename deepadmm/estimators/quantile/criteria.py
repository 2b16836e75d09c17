"""Scores for a pair of alphas: the cross-validated check loss, or an information criterion."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.estimators.quantile.penalties import Alphas, PenalisedProblem
from deepadmm.estimators.quantile.problem import QuantileFit, QuantileProblem, check_loss


class Candidate(NamedTuple):
    """A pair of alphas and its score. The sizes are means over the folds, if there are any."""

    alphas: Alphas
    score: float  # on the scale of log(check loss); smaller is better
    rank: float
    n_selected: float
    parameters: float
    converged: bool
    row_losses: Tensor | None  # of the held-out rows


class InformationCriterion:
    """``log(loss) + log p · log log n · (rank Z · max(rank X, m) + K · groups) / (2nm)``."""

    # The criterion counts a factor in full once it enters, but the loss falls only as alpha falls
    # further. A search from the empty model therefore accepts this many steps with a worse score.
    patience = 2

    def __init__(self, whole: PenalisedProblem) -> None:
        self.whole, self.problem = whole, whole.problem

    def __call__(
        self, alphas: Alphas, starts: Sequence[QuantileFit] | None
    ) -> tuple[Candidate, list[QuantileFit]]:
        """Fit and score ``alphas``, and return the fit as a warm start for the next call."""
        problem = self.problem
        fit = self.whole.solve(alphas, starts[0] if starts else None)
        n, (m, p) = problem.samples, fit.support.shape
        groups, parameters = int(fit.support.sum()), problem.parameters(fit)
        size = fit.rank * max(len(problem.span), m) + problem.basis.shape[1] * groups
        unit_penalty = math.log(max(p, math.e)) * math.log(max(math.log(n), math.e)) / (2 * n * m)
        score = _log_loss(problem, problem.loss(fit)) + unit_penalty * size
        if parameters > n * m / 2:  # towards an exact fit, log(loss) falls without bound
            score = math.inf
        return Candidate(alphas, score, fit.rank, groups, parameters, fit.converged, None), [fit]


class QuantileFold(NamedTuple):
    """The problem on a fold's training rows, and the indices of its held-out rows."""

    training: PenalisedProblem
    held_out: Tensor


class CrossValidation:
    """The log of the held-out check loss, in the units of the objective on the whole data."""

    patience = 0

    def __init__(self, problem: QuantileProblem, folds: Sequence[QuantileFold]) -> None:
        self.problem, self.folds = problem, folds

    def __call__(
        self, alphas: Alphas, starts: Sequence[QuantileFit] | None
    ) -> tuple[Candidate, list[QuantileFit]]:
        """Fit and score ``alphas``, and return the folds' fits as the next warm start."""
        fits, losses, sizes = [], [], []
        for index, fold in enumerate(self.folds):
            fit = fold.training.solve(alphas, starts[index] if starts else None)
            fits.append(fit)
            losses.append(self._row_losses(fold, fit))
            sizes.append((fit.rank, int(fit.support.sum()), fold.training.problem.parameters(fit)))
        rank, groups, parameters = (sum(column) / len(fits) for column in zip(*sizes, strict=True))
        converged = all(fit.converged for fit in fits) and all(
            fold.training.first.converged for fold in self.folds
        )
        rows = torch.cat(losses)
        score = _log_loss(self.problem, rows.mean())
        return Candidate(alphas, score, rank, groups, parameters, converged, rows), fits

    def _row_losses(self, fold: QuantileFold, fit: QuantileFit) -> Tensor:
        whole = self.problem
        low_rank, splines = fold.training.problem.coefficients(fit)
        curves = torch.tensordot(whole.basis, splines, dims=1)
        predicted = whole.X[fold.held_out] @ (low_rank + curves[:, 1:]) + curves[:, :1]
        residuals = (whole.Y[fold.held_out] - predicted) / whole.y_scale
        return check_loss(residuals, whole.levels).sum(dim=2).mean(dim=0)


Criterion = CrossValidation | InformationCriterion


def indistinguishable(candidate: Candidate, best: Candidate) -> bool:
    """Return whether the mean row-wise loss gap to ``best`` is within one standard error."""
    if candidate.row_losses is None or best.row_losses is None or len(best.row_losses) < 2:
        return False
    gap = candidate.row_losses - best.row_losses
    return bool(gap.mean() <= gap.std() / math.sqrt(len(gap)))


def _log_loss(problem: QuantileProblem, loss: Tensor) -> float:
    """Give all exact fits the same score, so that the solver's last digits do not rank them."""
    return math.log(max(float(loss), problem.exact_fit))
