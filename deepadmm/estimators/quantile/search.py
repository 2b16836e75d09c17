"""Choose a pair of alphas on a grid while fitting only a part of it.

The search follows straight lines, and each fit warm-starts the next. It leaves a line once the
score is clearly worse. This skips the densest models, which are the slowest and seldom the best.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from deepadmm.estimators.quantile.criteria import Candidate, Criterion, indistinguishable
from deepadmm.estimators.quantile.penalties import Alphas
from deepadmm.estimators.quantile.problem import QuantileFit

Point = tuple[int, int]

_DIRECTIONS = [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1)]
# Scores are logarithms. A gap below the first value is a tie, and one above the second is clear.
_TIE, _CLEARLY_WORSE = 2e-4, 0.01
# With this many groups per entry of Y, fits are slow, so any increase of the score counts.
_DENSE_SHARE = 0.05
_STEEPEST_STEP = 0.1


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
