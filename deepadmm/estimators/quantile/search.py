"""Choose a pair of alphas on a grid while fitting only a part of it.

The search walks straight lines, each fit warm-starting the next, and leaves a line once its score
is clearly lost. That spares the densest models, which are the slowest and seldom the best.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from deepadmm.estimators.quantile.criteria import Criterion, Trial, indistinguishable
from deepadmm.estimators.quantile.penalties import Alphas
from deepadmm.estimators.quantile.problem import Fit

Point = tuple[int, int]

_DIRECTIONS = [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1)]
# Scores are logarithms. This close they are one model solved twice, and this far apart clearly not.
_TIE, _CLEARLY = 2e-4, 0.01
# With this many groups for each entry of Y, fits grow slow, and any step uphill is a setback.
_CROWDED = 0.05
_STEEPEST_STEP = 0.1


class GridSearch:
    """A search over falling ``ranks`` × ``groups``, from the corner where everything is zero.

    While the best point lies at the end of a side that ``extends``, the side gets another value.
    """

    def __init__(
        self,
        ranks: Sequence[float],
        groups: Sequence[float],
        criterion: Criterion,
        on_trial: Callable[[Trial], None],
        extends: tuple[bool, bool],
    ) -> None:
        self.ranks, self.groups, self.extends = list(ranks), list(groups), extends
        self.criterion, self.on_trial = criterion, on_trial
        self._crowd = _CROWDED * criterion.problem.responses.numel()
        self.trials: dict[Point, Trial] = {}
        self.best = (0, 0)
        self._best_fits = self._visit(self.best, None)

    def run(self) -> Trial:
        """The smallest model that the data cannot tell from the one with the best score."""
        self._walk((1, 1), setbacks=1 + self.criterion.ridge_width)
        origin = None
        while origin != self.best:
            origin = self.best
            self._extend()
            for direction in _DIRECTIONS:
                self._walk(direction, setbacks=1)
        best = self.trials[self.best]
        rivals = [
            trial
            for trial in self.trials.values()
            if trial.score <= best.score + _TIE or indistinguishable(trial, best)
        ]
        return min(rivals, key=lambda trial: (trial.parameters, trial.score))

    def _extend(self) -> None:
        sides = self.ranks, self.groups
        for side, place, extends in zip(sides, self.best, self.extends, strict=True):
            if extends and 0 < place == len(side) - 1:
                side.append(side[-1] * max(side[-1] / side[-2], _STEEPEST_STEP))

    def _walk(self, direction: Point, setbacks: int) -> None:
        fits, previous = self._best_fits, self.trials[self.best].score
        for point in self._line(self.best, direction):
            if point not in self.trials:
                fits = self._visit(point, fits)
                if self.trials[point].score < self.trials[self.best].score - _TIE:
                    self.best, self._best_fits = point, fits
            score, best = self.trials[point].score, self.trials[self.best].score
            crowded = self.trials[point].n_selected > self._crowd
            if score > max(previous + _TIE, best if crowded else best + _CLEARLY):
                setbacks -= 1
            if setbacks == 0 or score == math.inf:
                return
            previous = score

    def _line(self, point: Point, direction: Point) -> Iterator[Point]:
        """The points beyond ``point``. A diagonal that meets an edge goes on along it."""
        while True:
            row = min(max(point[0] + direction[0], 0), len(self.ranks) - 1)
            column = min(max(point[1] + direction[1], 0), len(self.groups) - 1)
            if (row, column) == point:
                return
            point = (row, column)
            yield point

    def _visit(self, point: Point, starts: Sequence[Fit] | None) -> list[Fit]:
        alphas = Alphas(self.ranks[point[0]], self.groups[point[1]])
        self.trials[point], fits = self.criterion(alphas, starts)
        self.on_trial(self.trials[point])
        return fits
