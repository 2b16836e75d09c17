"""Solve over the predictors that can matter, and then check that no other one does."""

from dataclasses import replace

import torch

from deepadmm.estimators.quantile.problem import Fit, Problem, Weights
from deepadmm.estimators.quantile.splitting import QuantileSplitting
from deepadmm.solver import iterate

# Predictors this close to entering come along, which usually saves a second round.
_NEARLY = 0.8
# float32 is used while its rounding error is this many times smaller than the tolerance.
_PRECISION_MARGIN = 10


def solve(problem: Problem, weights: Weights, start: Fit, *, tol: float, max_iter: int) -> Fit:
    """Minimise the objective for fixed ``weights``, in rounds of at most ``max_iter`` iterations.

    A round that leaves out a predictor which should enter, or ends with residuals too fine for
    its precision, is followed by another.
    """
    fit, iterations = start, 0
    working = (fit.support & weights.group.isfinite()).any(dim=0)
    pull, single = problem.pull(fit).group, _float32_suffices(problem, fit, tol)
    while True:
        working = working | (pull > _NEARLY * weights.group).any(dim=0)
        columns = torch.cat([working.new_ones(1), working]).nonzero().flatten()
        dtype = torch.float32 if single else torch.float64
        splitting = QuantileSplitting(problem, weights, columns, dtype)
        state = splitting.start(fit)
        run = iterate(splitting, state, tol=tol, max_iterations=max_iter, limit_name="max_iter")
        fit, iterations = splitting.finish(run.state), iterations + run.iterations
        pull, converged = problem.pull(fit).group, bool(run.converged)
        if single and not _float32_suffices(problem, fit, tol):
            single = False
        elif not converged or not bool((pull > weights.group)[:, ~working].any()):
            return replace(fit, iterations=iterations, converged=converged, message=run.message)


def _float32_suffices(problem: Problem, fit: Fit, tol: float) -> bool:
    """It takes half the time, but not with huge outliers, a near-exact fit or a tight ``tol``."""
    largest, limits = float(problem.responses.abs().max()), torch.finfo(torch.float32)
    wanted = tol * problem.typical_residual(problem.residuals(fit))
    squares_are_safe = limits.tiny**0.25 < largest < limits.max**0.25
    return squares_are_safe and _PRECISION_MARGIN * limits.eps * largest < wanted
