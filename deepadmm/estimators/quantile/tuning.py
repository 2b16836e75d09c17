"""From a prepared problem to its alphas: the folds, the grid, the search and its progress bar."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deepadmm.estimators._shared import progress_bar
from deepadmm.estimators.quantile.criteria import Criterion, CrossValidation, Fold, Trial
from deepadmm.estimators.quantile.penalties import PenalisedProblem
from deepadmm.estimators.quantile.problem import Problem
from deepadmm.estimators.quantile.search import GridSearch
from deepadmm.estimators.quantile.working_set import solve

# A fold only supplies a held-out loss, whose sampling error dwarfs the solver's at this many tol.
_FOLD_SLACK = 6


def cross_validation(
    whole: PenalisedProblem, splits: Iterable[tuple[Any, Any]], *, tol: float, max_iter: int
) -> CrossValidation:
    """Each fold gets its own scaling and first fit, so nothing leaks from its held-out rows."""
    data, folds = whole.problem, []
    solver = partial(solve, tol=_FOLD_SLACK * tol, max_iter=max_iter)
    indices = np.arange(data.samples)
    for split in splits:
        seen, unseen = (torch.as_tensor(indices[rows], device=data.X.device) for rows in split)
        if not len(seen) or not len(unseen):
            raise ValueError("cv gave a split with no training rows or no test rows")
        problem = Problem(
            data.X[seen], data.Y[seen], data.levels, data.basis, standardize=data.standardize
        )
        training = PenalisedProblem(problem, whole.penalty, whole.fixed, solver, data.samples)
        folds.append(Fold(training, unseen))
    if not folds:
        raise ValueError("cv gave no splits; a generator is used up by its first fit")
    return CrossValidation(data, folds)


def tune(
    whole: PenalisedProblem, criterion: Criterion, *, points: int, verbose: bool | str
) -> tuple[Trial, list[Trial]]:
    """The chosen trial, and all of them in the order tried. A fixed alpha is a grid of one."""
    ranks, groups = (
        grid if fixed is None else [fixed]
        for grid, fixed in zip(whole.grids(points), whole.fixed, strict=True)
    )
    with progress_bar(
        verbose,
        desc="tuning",
        total=len(ranks) * len(groups),
        # No time remaining: the search skips most of the grid, and cannot know how much.
        bar_format="{desc}: {bar:24} {n} of at most {total} models [{elapsed}{postfix}]",
    ) as progress:

        def show(trial: Trial) -> None:
            sizes = f"rank {trial.rank:.0f}, {trial.n_selected:.0f} effects"
            progress.set_postfix_str(sizes, refresh=False)
            progress.total = max(progress.total or 0, progress.n + 1)
            progress.update()

        extends = not whole.has_every_rank, True
        search = GridSearch(ranks, groups, criterion, show, extends)
        return search.run(), list(search.trials.values())


def tuning_table(trials: Sequence[Trial]) -> dict[str, NDArray[Any]]:
    """One array for each column, as ``pandas.DataFrame`` takes them."""
    alpha_rank, alpha_group = np.array([trial.alphas for trial in trials]).T
    table = {"alpha_rank": alpha_rank, "alpha_group": alpha_group}
    for name in ("score", "rank", "n_selected", "converged"):
        table[name] = np.array([getattr(trial, name) for trial in trials])
    return table
