"""How good a pair of alphas is: its cross-validated check loss, or an information criterion."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.estimators.quantile.penalties import Alphas, PenalisedProblem
from deepadmm.estimators.quantile.problem import Fit, Problem, check_loss


class Trial(NamedTuple):
    """What is known of a pair of alphas. The sizes are means over the folds, if there are any."""

    alphas: Alphas
    score: float  # on the scale of log(check loss); smaller is better
    rank: float
    n_selected: float
    parameters: float
    converged: bool
    row_losses: Tensor | None  # of the held-out rows


class InformationCriterion:
    """``log(loss) + log p · log log n · (rank Z · max(rank X, m) + K · groups) / (2nm)``."""

    # A factor is charged in full as soon as it enters, but lowers the loss only as its penalty
    # falls further. So a search from the empty model may have to go this many steps uphill.
    ridge_width = 2

    def __init__(self, whole: PenalisedProblem) -> None:
        self.whole, self.problem = whole, whole.problem

    def __call__(self, alphas: Alphas, starts: Sequence[Fit] | None) -> tuple[Trial, list[Fit]]:
        """Fit and score ``alphas``, and hand back the fit as the next call's ``starts``."""
        problem = self.problem
        fit = self.whole.solve(alphas, starts[0] if starts else None)
        n, (m, p) = problem.samples, fit.support.shape
        groups, parameters = int(fit.support.sum()), problem.parameters(fit)
        size = fit.rank * max(len(problem.span), m) + problem.basis.shape[1] * groups
        price = math.log(max(p, math.e)) * math.log(max(math.log(n), math.e)) / (2 * n * m)
        score = _log_loss(problem, problem.loss(fit)) + price * size
        if parameters > n * m / 2:  # towards an exact fit, log(loss) falls without bound
            score = math.inf
        return Trial(alphas, score, fit.rank, groups, parameters, fit.converged, None), [fit]


class Fold(NamedTuple):
    """The problem on a fold's training rows, and the indices of the rows that it has not seen."""

    training: PenalisedProblem
    held_out: Tensor


class CrossValidation:
    """The log of the held-out check loss, in the units of the objective on the whole data."""

    ridge_width = 0

    def __init__(self, problem: Problem, folds: Sequence[Fold]) -> None:
        self.problem, self.folds = problem, folds

    def __call__(self, alphas: Alphas, starts: Sequence[Fit] | None) -> tuple[Trial, list[Fit]]:
        """Fit and score ``alphas``, and hand back the folds' fits as the next call's ``starts``."""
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
        return Trial(alphas, score, rank, groups, parameters, converged, rows), fits

    def _row_losses(self, fold: Fold, fit: Fit) -> Tensor:
        whole = self.problem
        low_rank, splines = fold.training.problem.coefficients(fit)
        curves = torch.tensordot(whole.basis, splines, dims=1)
        predicted = whole.X[fold.held_out] @ (low_rank + curves[:, 1:]) + curves[:, :1]
        residuals = (whole.Y[fold.held_out] - predicted) / whole.y_scale
        return check_loss(residuals, whole.levels).sum(dim=2).mean(dim=0)


Criterion = CrossValidation | InformationCriterion


def indistinguishable(trial: Trial, best: Trial) -> bool:
    """Whether ``trial`` trails ``best`` by at most one standard error of their row-wise gap."""
    if trial.row_losses is None or best.row_losses is None or len(best.row_losses) < 2:
        return False
    gap = trial.row_losses - best.row_losses
    return bool(gap.mean() <= gap.std() / math.sqrt(len(gap)))


def _log_loss(problem: Problem, loss: Tensor) -> float:
    """Exact fits all score the same, so that the solver's last digits do not rank them."""
    return math.log(max(float(loss), problem.exact_fit))
