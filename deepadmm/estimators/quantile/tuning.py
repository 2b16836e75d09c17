"""Tuning of the alphas: the criteria that score a pair, and a search of the grid of pairs."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepadmm.estimators._shared import progress_bar
from deepadmm.estimators.quantile.penalties import Alphas, PenalisedProblem
from deepadmm.estimators.quantile.problem import QuantileFit, QuantileProblem, check_loss
from deepadmm.estimators.quantile.splitting import solve

Point = tuple[int, int]

_DIRECTIONS = [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1)]
# Scores are logarithms. A gap below the first value is a tie, and one above the second is clear.
_TIE, _CLEARLY_WORSE = 2e-4, 0.01
# With this many groups per entry of Y, fits are slow, so any increase of the score counts.
_DENSE_SHARE = 0.05
_STEEPEST_STEP = 0.1
# A fold is solved to this multiple of tol. The sampling error of its held-out loss is far larger.
_FOLD_SLACK = 6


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


class GridSearch:
    """Searches descending ``ranks`` × ``groups``, from the corner where the model is empty.

    While the best point lies at the end of a side that ``extends``, that side gets another value.
    """

    def __init__(
        self,
        ranks: Sequence[float],
        groups: Sequence[float],
        criterion: Criterion,
        on_candidate: Callable[[Candidate], None],
        extends: tuple[bool, bool],
    ) -> None:
        self.ranks, self.groups, self.extends = list(ranks), list(groups), extends
        self.criterion, self.on_candidate = criterion, on_candidate
        self._dense_size = _DENSE_SHARE * criterion.problem.responses.numel()
        self.scored: dict[Point, Candidate] = {}
        self.best = (0, 0)
        self._best_fits = self._visit(self.best, None)

    def run(self) -> Candidate:
        """Return the smallest model whose score is indistinguishable from the best."""
        self._walk((1, 1), patience=1 + self.criterion.patience)
        origin = None
        while origin != self.best:
            origin = self.best
            self._extend()
            for direction in _DIRECTIONS:
                self._walk(direction, patience=1)
        best = self.scored[self.best]
        ties = [
            candidate
            for candidate in self.scored.values()
            if candidate.score <= best.score + _TIE or indistinguishable(candidate, best)
        ]
        return min(ties, key=lambda candidate: (candidate.parameters, candidate.score))

    def _extend(self) -> None:
        sides = self.ranks, self.groups
        for side, place, extends in zip(sides, self.best, self.extends, strict=True):
            if extends and 0 < place == len(side) - 1:
                side.append(side[-1] * max(side[-1] / side[-2], _STEEPEST_STEP))

    def _walk(self, direction: Point, patience: int) -> None:
        fits, previous = self._best_fits, self.scored[self.best].score
        for point in self._line(self.best, direction):
            if point not in self.scored:
                fits = self._visit(point, fits)
                if self.scored[point].score < self.scored[self.best].score - _TIE:
                    self.best, self._best_fits = point, fits
            score, best = self.scored[point].score, self.scored[self.best].score
            is_dense = self.scored[point].n_selected > self._dense_size
            if score > max(previous + _TIE, best if is_dense else best + _CLEARLY_WORSE):
                patience -= 1
            if patience == 0 or score == math.inf:
                return
            previous = score

    def _line(self, point: Point, direction: Point) -> Iterator[Point]:
        """Yield the points beyond ``point``. A diagonal that meets an edge continues along it."""
        while True:
            row = min(max(point[0] + direction[0], 0), len(self.ranks) - 1)
            column = min(max(point[1] + direction[1], 0), len(self.groups) - 1)
            if (row, column) == point:
                return
            point = (row, column)
            yield point

    def _visit(self, point: Point, starts: Sequence[QuantileFit] | None) -> list[QuantileFit]:
        alphas = Alphas(self.ranks[point[0]], self.groups[point[1]])
        self.scored[point], fits = self.criterion(alphas, starts)
        self.on_candidate(self.scored[point])
        return fits


def cross_validation(
    whole: PenalisedProblem, splits: Iterable[tuple[Any, Any]], *, tol: float, max_iter: int
) -> CrossValidation:
    """Give each fold its own scaling and first fit, so nothing leaks from its held-out rows."""
    data, folds = whole.problem, []
    solver = partial(solve, tol=_FOLD_SLACK * tol, max_iter=max_iter)
    indices = np.arange(data.samples)
    for split in splits:
        train, test = (torch.as_tensor(indices[rows], device=data.X.device) for rows in split)
        if not len(train) or not len(test):
            raise ValueError("cv gave a split with no training rows or no test rows")
        problem = QuantileProblem(
            data.X[train], data.Y[train], data.levels, data.basis, standardize=data.standardize
        )
        training = PenalisedProblem(problem, whole.penalty, whole.fixed, solver, data.samples)
        folds.append(QuantileFold(training, test))
    if not folds:
        raise ValueError("cv gave no splits. A generator is exhausted by its first fit.")
    return CrossValidation(data, folds)


def tune(
    whole: PenalisedProblem, criterion: Criterion, *, points: int, verbose: bool | str
) -> tuple[Candidate, list[Candidate]]:
    """Return the chosen candidate, and all that were tried. A fixed alpha is a grid of one."""
    ranks, groups = (
        grid if fixed is None else [fixed]
        for grid, fixed in zip(whole.grids(points), whole.fixed, strict=True)
    )
    with progress_bar(
        verbose,
        desc="tuning",
        total=len(ranks) * len(groups),
        # The bar shows no remaining time, because the search skips an unknown part of the grid.
        bar_format="{desc}: {bar:24} {n} of at most {total} models [{elapsed}{postfix}]",
    ) as progress:

        def show(candidate: Candidate) -> None:
            sizes = f"rank {candidate.rank:.0f}, {candidate.n_selected:.0f} effects"
            progress.set_postfix_str(sizes, refresh=False)
            progress.total = max(progress.total or 0, progress.n + 1)
            progress.update()

        extends = not whole.rank_grid_is_complete, True
        search = GridSearch(ranks, groups, criterion, show, extends)
        return search.run(), list(search.scored.values())


def tuning_table(candidates: Sequence[Candidate]) -> dict[str, NDArray[Any]]:
    """Return one array for each column, in the form that ``pandas.DataFrame`` accepts."""
    alpha_rank, alpha_group = np.array([candidate.alphas for candidate in candidates]).T
    table = {"alpha_rank": alpha_rank, "alpha_group": alpha_group}
    for name in ("score", "rank", "n_selected", "converged"):
        table[name] = np.array([getattr(candidate, name) for candidate in candidates])
    return table
