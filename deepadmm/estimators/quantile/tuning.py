"""Tuning of the alphas: the criteria that score a pair, and a search of the grid of pairs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepadmm.estimators._shared import progress_bar
from deepadmm.estimators.quantile.penalties import Alphas, PenalisedProblem
from deepadmm.estimators.quantile.problem import QuantileFit, QuantileProblem, check_loss

Point = tuple[int, int]
Splits = Iterable[tuple[Any, Any]]

_DIRECTIONS = [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1)]
# Scores are logarithms. A gap below the first value is a tie, and one above the second is clear.
_TIE, _CLEARLY_WORSE = 2e-4, 0.01
# With this many groups per entry of Y, fits are slow, so any increase of the score counts.
_DENSE_SHARE = 0.05
_STEEPEST_STEP = 0.1
# A fold is solved to this multiple of tol. The sampling error of its held-out loss is far larger.
_FOLD_SLACK = 6
# The bar shows no remaining time, because the search skips an unknown part of the grid.
_BAR_FORMAT = "tuning: {bar:24} {n} of at most {total} models [{elapsed}{postfix}]"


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
        self.whole = whole

    def __call__(
        self, alphas: Alphas, starts: Sequence[QuantileFit] | None
    ) -> tuple[Candidate, list[QuantileFit]]:
        """Fit and score ``alphas``, and return the fit as a warm start for the next call."""
        problem = self.whole.problem
        fit = self.whole.solve(alphas, starts[0] if starts else None)
        n, (m, p) = problem.samples, fit.support.shape
        groups, parameters = int(fit.support.sum()), problem.parameters(fit)
        size = fit.rank * max(len(problem.span), m) + problem.basis.shape[1] * groups
        unit_penalty = math.log(max(p, math.e)) * math.log(max(math.log(n), math.e)) / (2 * n * m)
        score = _log_loss(problem, problem.loss(fit)) + unit_penalty * size
        if parameters > n * m / 2:  # towards an exact fit, log(loss) falls without bound
            score = math.inf
        return Candidate(alphas, score, fit.rank, groups, parameters, fit.converged, None), [fit]


class CrossValidation:
    """The log of the held-out check loss, in the units of the objective on the whole data.

    Each fold has its own scaling and first fit, so nothing leaks from its held-out rows.
    """

    patience = 0

    def __init__(self, whole: PenalisedProblem, splits: Splits) -> None:
        self.problem = data = whole.problem
        self.folds: list[tuple[PenalisedProblem, Tensor]] = []
        indices, tol = np.arange(data.samples), _FOLD_SLACK * whole.tol
        for split in splits:
            train, test = (torch.as_tensor(indices[rows], device=data.X.device) for rows in split)
            if not len(train) or not len(test):
                raise ValueError("cv gave a split with no training rows or no test rows")
            problem = QuantileProblem(
                data.X[train], data.Y[train], data.levels, data.basis, standardize=data.standardize
            )
            training = PenalisedProblem(
                problem, whole.penalty, whole.fixed, tol, whole.max_iter, data.samples
            )
            self.folds.append((training, test))
        if not self.folds:
            raise ValueError("cv gave no splits. A generator is exhausted by its first fit.")

    def __call__(
        self, alphas: Alphas, starts: Sequence[QuantileFit] | None
    ) -> tuple[Candidate, list[QuantileFit]]:
        """Fit and score ``alphas``, and return the folds' fits as the next warm start."""
        fits, losses, sizes, converged = [], [], [], True
        for index, (training, test) in enumerate(self.folds):
            fit = training.solve(alphas, starts[index] if starts else None)
            fits.append(fit)
            losses.append(self._row_losses(test, *training.problem.coefficients(fit)))
            sizes.append((fit.rank, int(fit.support.sum()), training.problem.parameters(fit)))
            converged &= fit.converged and training.first.converged
        rank, groups, parameters = (sum(column) / len(fits) for column in zip(*sizes, strict=True))
        rows = torch.cat(losses)
        score = _log_loss(self.problem, rows.mean())
        return Candidate(alphas, score, rank, groups, parameters, converged, rows), fits

    def _row_losses(self, rows: Tensor, low_rank: Tensor, splines: Tensor) -> Tensor:
        whole = self.problem
        curves = torch.tensordot(whole.basis, splines, dims=1)
        predicted = whole.X[rows] @ (low_rank + curves[:, 1:]) + curves[:, :1]
        residuals = (whole.Y[rows] - predicted) / whole.y_scale
        return check_loss(residuals, whole.levels).sum(dim=2).mean(dim=0)


def _indistinguishable(candidate: Candidate, best: Candidate) -> bool:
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

    It follows straight lines, and each fit warm-starts the next. It leaves a line once the score is
    clearly worse. This skips the densest models, which are the slowest and seldom the best.
    A side has ``points`` values, or one if its alpha is fixed. It extends while its last is best.
    Models are scored by cross-validation on ``splits``, or else by the information criterion.
    """

    def __init__(self, whole: PenalisedProblem, splits: Splits | None, points: int) -> None:
        self.criterion = (
            InformationCriterion(whole) if splits is None else CrossValidation(whole, splits)
        )
        self.ranks, self.groups = (
            grid if fixed is None else [fixed]
            for grid, fixed in zip(whole.grids(points), whole.fixed, strict=True)
        )
        self.extends = not whole.rank_grid_is_complete, True
        self._dense_size = _DENSE_SHARE * whole.problem.responses.numel()
        self.scored: dict[Point, Candidate] = {}
        self.best = (0, 0)

    def run(self, verbose: bool | str) -> Alphas:
        """Return the alphas of the smallest model that is indistinguishable from the best."""
        total = len(self.ranks) * len(self.groups)
        with progress_bar(verbose, total=total, bar_format=_BAR_FORMAT) as self._bar:
            self._best_fits = self._visit(self.best, None)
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
            if candidate.score <= best.score + _TIE or _indistinguishable(candidate, best)
        ]
        return min(ties, key=lambda candidate: (candidate.parameters, candidate.score)).alphas

    def table(self) -> dict[str, NDArray[Any]]:
        """Return the candidates by column, in the form that ``pandas.DataFrame`` accepts."""
        candidates = self.scored.values()
        alpha_rank, alpha_group = np.array([candidate.alphas for candidate in candidates]).T
        table = {"alpha_rank": alpha_rank, "alpha_group": alpha_group}
        for name in ("score", "rank", "n_selected", "converged"):
            table[name] = np.array([getattr(candidate, name) for candidate in candidates])
        return table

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
        candidate, fits = self.criterion(alphas, starts)
        self.scored[point] = candidate
        sizes = f"rank {candidate.rank:.0f}, {candidate.n_selected:.0f} effects"
        self._bar.set_postfix_str(sizes, refresh=False)
        self._bar.total = max(self._bar.total or 0, self._bar.n + 1)
        self._bar.update()
        return fits
