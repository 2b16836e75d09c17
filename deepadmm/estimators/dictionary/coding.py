"""Sparse coding of a batch during learning, warm-started from the previous round."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.backends.fixed_codes import FixedCodes, fixed_codes
from deepadmm.backends.warm_coder import WarmCoder
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.layers import ADMMState
from deepadmm.measurements import Mask
from deepadmm.network.exact.solving import Options, solve

# ADMM iterations from zero codes, from the last round's codes, and to score a dictionary.
_COLD_STEPS, _WARM_STEPS, _SCORING_STEPS = 12, 2, 24
# A stream uses one of these iteration counts. A check runs 50% more iterations, and their relative
# gain in the objective decides whether the count is raised or lowered.
_STREAM_STEPS, _RAISE_ABOVE, _LOWER_BELOW = (12, 18, 27, 40), 2e-3, 2e-4
_BATCHES_PER_CHECK = 8
# With missing entries or several layers, the iterations are multiplied by this.
_HARD_FACTOR = 2
_LAYERED_TOL = 1e-3
# While the codes are all zero although a correlation exceeds the threshold, the iterations double.
_MAX_DOUBLINGS, _ZERO_MARGIN = 8, 1.1


class Batch:
    """Signals, with NaN at missing entries, and the ADMM state of their codes."""

    def __init__(self, signals: Tensor, plan: Plan, thresholds: Sequence[float]) -> None:
        self.plan, self.thresholds = plan, thresholds
        self.signals, self.mask = signals, None
        if signals.sum().isnan():
            self.signals, self.mask = signals.nan_to_num(0.0), (~signals.isnan()).to(signals.dtype)
        self.positions = signals[:, 0].numel()
        self.energy = float(self.signals.square().sum()) / 2
        self.reset_codes()

    def reset_codes(self) -> None:
        stride, one_sided = self.plan.layers[0].stride, self.plan.positive_code
        self.coder = WarmCoder(self.signals, self.mask, stride, self.thresholds[0], one_sided)
        self._state: ADMMState | None = None
        self._is_warm = False

    def code(self, atoms: Sequence[Tensor], steps: int | None = None) -> list[FixedCodes]:
        """Run more iterations, by default those of one round, and return each layer's codes."""
        is_cold = not self._is_warm
        cold_start = is_cold and steps is not None
        steps = steps or (_WARM_STEPS if self._is_warm else _COLD_STEPS)
        steps *= _HARD_FACTOR if self.mask is not None or len(atoms) > 1 else 1
        self._is_warm = True
        codes = self._advance(atoms, steps, cold_start)
        # With very many atoms, a signal is spread so thinly that codes stay zero for many steps.
        for doubling in range(_MAX_DOUBLINGS if is_cold else 0):
            if not any(map(self._is_wrongly_zero, codes, self.thresholds)):
                break
            codes = self._advance(atoms, steps << doubling, False)
        return codes

    def _is_wrongly_zero(self, code: FixedCodes, threshold: float) -> bool:
        """Return True if the code is zero but a correlation exceeds the threshold by a margin."""
        if code.energies.any():
            return False
        correlations = code.operator.analyse(code.signals)
        sizes = correlations if self.plan.positive_code else correlations.abs()
        return bool(sizes.max() > _ZERO_MARGIN * threshold)

    def _advance(self, atoms: Sequence[Tensor], steps: int, cold_start: bool) -> list[FixedCodes]:
        if len(atoms) == 1:
            return [self.coder.advance(atoms[0], steps, cold_start=cold_start)]
        network = self.plan.network(atoms, self.thresholds)
        mask = None if self.mask is None else Mask(self.mask.bool())
        options = Options(_LAYERED_TOL, steps)
        solution = solve(network.last_stage, self.signals, mask, options, resume=self._state)
        self._state, signals = solution.state, (self.signals, *solution.codes)
        return [
            fixed_codes(code, atoms[n], layer.stride, signals[n], None if n else self.mask)
            for n, (layer, code) in enumerate(zip(self.plan.layers, solution.codes, strict=True))
        ]

    def objective(self, codes: Sequence[FixedCodes], residuals: Sequence[Tensor]) -> float:
        terms = [
            residual.square().sum() / 2 + threshold * code.sizes.sum()
            for code, residual, threshold in zip(codes, residuals, self.thresholds, strict=True)
        ]
        return float(torch.stack(terms).sum())

    def score(self, atoms: Sequence[Tensor]) -> float:
        """Return the objective of these atoms, with codes computed from zero."""
        self.reset_codes()
        objective = self.objective_at(self.code(atoms, _SCORING_STEPS), atoms)
        self.reset_codes()  # frees their memory
        return objective

    def objective_at(self, codes: Sequence[FixedCodes], atoms: Sequence[Tensor]) -> float:
        pairs = zip(codes, atoms, strict=True)
        return self.objective(codes, [code.residual(code.synthesise(d)) for code, d in pairs])


class StreamCoder:
    """Codes each batch of a stream once, and adapts the number of iterations to the data.

    Inaccurate codes make atoms more alike, which makes the next codes even less accurate.
    Pickles store this class and its attribute names.
    """

    def __init__(self) -> None:
        self._level = self._until_check = 0

    def code(self, batch: Batch, atoms: Sequence[Tensor]) -> list[FixedCodes]:
        steps = _STREAM_STEPS[self._level]
        codes = batch.code(atoms, steps)
        self._until_check -= 1
        if self._until_check > 0:
            return codes
        rough = batch.objective_at(codes, atoms)
        codes = batch.code(atoms, steps // 2)
        fine = batch.objective_at(codes, atoms)
        gain, scale = rough - fine, gain_scale(fine, batch.energy)
        level = self._level + (gain > _RAISE_ABOVE * scale) - (gain < _LOWER_BELOW * scale)
        level = min(max(level, 0), len(_STREAM_STEPS) - 1)
        self._level, self._until_check = level, 1 if level > self._level else _BATCHES_PER_CHECK
        return codes


def gain_scale(objective: float, energy: float) -> float:
    """Return the smaller of the objective and the explained energy. Noise inflates the first."""
    return min(objective, max(energy - objective, 0))
