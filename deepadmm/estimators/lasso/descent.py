"""A solver of ``min ½‖s − Az‖² + Σ t_j |z_j|`` that factorises nothing.

Each step solves on a working set in the native kernel, and then recomputes the residual and the
correlations from X. Later steps therefore correct the errors of earlier ones.
"""

import math

import numpy as np

from deepadmm.backends.native.arrays import Array
from deepadmm.estimators.lasso.design import Indices, Vector, dot
from deepadmm.estimators.lasso.native_design import NativeDesign

# One pass over X takes as long as this many products of each of its entries in a Gram matrix.
_PRODUCTS_PER_PASS = 32
# A zero stays in the working set while its correlation is above this fraction of its threshold.
_KEEP = 0.9
# A step reduces the error by the first factor while predictors still enter, and then by the second.
_ROUGH, _FINE = 0.1, 1e-7
# A step is limited to this many passes over the working set, so that Ctrl-C works.
_MAX_PASSES = 1000
# Beyond this many passes for each nonzero, or this many steps, a factorisation would be faster.
_PASSES_PER_NONZERO, _MAX_STEPS = 8, 100
# Each stage's alpha is this fraction of the one at which the residual would admit no code.
_STAGE = 0.2
_ROUNDING = 1e-12


class Descent:
    """The ``code`` z (p,), its nonzero ``members``, and ``descent``, which is Aᵀ residual.

    ``alpha`` is that of the current stage, and begins as the least at which z is zero. An entry of
    ``descent`` may be out of date by its ``doubt``, if it is then still within the final threshold.
    """

    def __init__(
        self,
        design: NativeDesign,
        signal: Vector,
        correlations: Vector,
        alpha: float,
        positive: bool,
    ) -> None:
        self.design, self.signal, self.residual = design, signal, signal
        self.alpha, self.positive, self.descent = alpha, positive, correlations.copy()
        self.code, self.doubt = np.zeros(len(correlations)), np.zeros(len(correlations))
        self.members = self.working = np.empty(0, np.intp)
        self.gram: Array | None = None

    def minimise(self, alpha: float, slack: float, limit: int) -> tuple[int, bool]:
        """Take up to ``limit`` steps. Return their number, and True if the error is within slack.

        It gives up early if the columns are too close to dependent for it.
        """
        final = self.thresholds = alpha / self.design.norms
        passes, error, rows, limit = 0, math.inf, len(self.signal), min(limit, _MAX_STEPS)
        for step in range(1, limit + 1):
            members, reach = self.members, self.descent if self.positive else np.abs(self.descent)
            # A lower alpha admits many codes at once, so any surplus must leave first.
            if self.alpha != alpha and (len(members) <= rows or error <= slack):
                self._lower_alpha(alpha, reach, final, slack)
            excess = reach - self.thresholds
            errors = self.descent[members] - np.sign(self.code[members]) * self.thresholds[members]
            excess[members] = 0
            outside = excess.max()
            error = max(outside, np.abs(errors).max(initial=0))
            if error <= slack:
                if self.alpha == alpha:
                    return step, True
                continue
            if passes > _MAX_PASSES + _PASSES_PER_NONZERO * len(members):
                return step, False
            self._choose(excess, slack)
            tolerance = max(_FINE * error, slack / 10)
            rough = max(_ROUGH * error, tolerance) if outside > slack else tolerance
            code, taken = self._solve(tolerance, rough)
            passes += taken
            if not self._accept(code, final - reach):
                return step, False
        return limit, False

    def _lower_alpha(self, alpha: float, reach: Vector, final: Vector, slack: float) -> None:
        """Go to ``alpha``, or only part of the way if more codes than rows could then enter.

        With more nonzeros than rows, the columns are dependent and progress is slow.
        """
        norms, violators = self.design.norms, np.flatnonzero(reach > final + slack)
        stage = 0.0
        if len(violators) > len(self.signal):
            stage = min(_STAGE * float((reach * norms)[violators].max()), self.alpha)
        self.alpha = max(stage, alpha)
        self.thresholds = self.alpha / norms

    def _choose(self, excess: Vector, slack: float) -> None:
        """Add the worst violators to the working set, in place of zeros that are far from it."""
        working, (rows, columns), size = self.working, self.design.shape, len(self.members)
        is_violator = excess > slack
        is_violator[working] = False
        if not len(entering := np.flatnonzero(is_violator)):
            return
        # The smallest set is one whose Gram matrix costs as much as the pass that checks it.
        least = min(math.isqrt(2 * _PRODUCTS_PER_PASS * columns), (rows + 1) // 2)
        room = max(least, min(size, rows - size))
        if len(entering) > room:
            entering = np.sort(entering[np.argpartition(-excess[entering], room)[:room]])
        kept = np.flatnonzero(excess[working] >= (_KEEP - 1) * self.thresholds[working])
        self.working = np.concatenate([working[kept], entering])
        self.gram = self.design.matrix.rough_gram(self.working, self.gram, kept)

    def _solve(self, tolerance: float, rough: float) -> tuple[Vector, int]:
        """Return a better code on the working set, and the number of passes that it took."""
        working, code = self.working, self.code[self.working]
        # Passes over a small Gram matrix are worth taking if they may save one over X.
        cheap = 0 if self.gram is None else math.prod(self.design.shape) // self.gram.size
        passes = self.design.matrix.descend(
            working,
            self.gram,
            code,
            self.descent[working],
            self.thresholds[working],
            positive=self.positive,
            tolerance=tolerance,
            rough=rough,
            cheap=cheap,
            limit=_MAX_PASSES,
        )
        return code, passes

    def _accept(self, code: Vector, margins: Vector) -> bool:
        """Move to ``code`` and return True, unless rounding errors have made it worse."""
        if not np.isfinite(code).all():
            return False
        members: Indices = self.working[code != 0]
        values = code[code != 0]
        residual = self.signal - self.design.times(members, values)
        before = self._objective(self.residual, self.members, self.code[self.members])
        rise = self._objective(residual, members, values) - before
        if not rise <= _ROUNDING * dot(self.signal, self.signal):
            return False
        # The columns have unit norm, so no correlation changes by more than the residual does.
        change = residual - self.residual
        self.doubt += math.sqrt(dot(change, change))
        self.doubt[self.working] = np.inf
        stale = np.flatnonzero(self.doubt >= margins)
        self.descent[stale], self.doubt[stale] = self.design.correlate_with(stale, residual), 0
        self.code[self.working], self.members = code, members
        self.residual = residual
        return True

    def _objective(self, residual: Vector, members: Indices, values: Vector) -> float:
        return dot(residual, residual) / 2 + dot(self.thresholds[members], np.abs(values))
