"""Solve on a working set of predictors, and then check that no other predictor should enter."""

from dataclasses import replace

import torch

from deepadmm.estimators.quantile.problem import QuantileFit, QuantileProblem, Weights
from deepadmm.estimators.quantile.splitting import QuantileSplitting
from deepadmm.solver import iterate

# Predictors this close to entering join the working set, which usually saves a second round.
_ENTRY_MARGIN = 0.8
# float32 is used while its rounding error is this many times smaller than the tolerance.
_PRECISION_MARGIN = 10


def solve(
    problem: QuantileProblem, weights: Weights, start: QuantileFit, *, tol: float, max_iter: int
) -> QuantileFit:
    """Minimise the objective for fixed ``weights``, in rounds of at most ``max_iter`` iterations.

    Another round follows if a predictor outside the working set should enter, or if the residuals
    have become too small for float32.
    """
    fit, iterations = start, 0
    working = (fit.support & weights.group.isfinite()).any(dim=0)
    gradient, single = problem.gradient_norms(fit).group, _float32_suffices(problem, fit, tol)
    while True:
        working = working | (gradient > _ENTRY_MARGIN * weights.group).any(dim=0)
        columns = torch.cat([working.new_ones(1), working]).nonzero().flatten()
        dtype = torch.float32 if single else torch.float64
        splitting = QuantileSplitting(problem, weights, columns, dtype)
        state = splitting.start(fit)
        run = iterate(splitting, state, tol=tol, max_iterations=max_iter, limit_name="max_iter")
        fit, iterations = splitting.finish(run.state), iterations + run.iterations
        gradient, converged = problem.gradient_norms(fit).group, bool(run.converged)
        if single and not _float32_suffices(problem, fit, tol):
            single = False
        elif not converged or not bool((gradient > weights.group)[:, ~working].any()):
            return replace(fit, iterations=iterations, converged=converged, message=run.message)


def _float32_suffices(problem: QuantileProblem, fit: QuantileFit, tol: float) -> bool:
    """float32 halves the time, but fails on huge outliers, near-exact fits or a tight ``tol``."""
    largest, limits = float(problem.responses.abs().max()), torch.finfo(torch.float32)
    wanted = tol * problem.typical_residual(problem.residuals(fit))
    squares_are_safe = limits.tiny**0.25 < largest < limits.max**0.25
    return squares_are_safe and _PRECISION_MARGIN * limits.eps * largest < wanted
