"""Tuning of the alphas: the folds, the grid, the search and its progress bar."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deepadmm.estimators._shared import progress_bar
from deepadmm.estimators.quantile.criteria import (
    Candidate,
    Criterion,
    CrossValidation,
    QuantileFold,
)
from deepadmm.estimators.quantile.penalties import PenalisedProblem
from deepadmm.estimators.quantile.problem import QuantileProblem
from deepadmm.estimators.quantile.search import GridSearch
from deepadmm.estimators.quantile.working_set import solve

# A fold is solved to this multiple of tol. The sampling error of its held-out loss is far larger.
_FOLD_SLACK = 6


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
