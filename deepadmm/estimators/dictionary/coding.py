"""A batch and its codes, which start from where the last round left them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.backends.fixed_codes import FixedCodes, fixed_codes
from deepadmm.backends.warm_coder import WarmCoder
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.layers import ADMMState
from deepadmm.measurements import Mask
from deepadmm.network.minimising import solve_network

# ADMM iterations in a round: from zero, and from the last round's codes.
_COLD, _WARM = 12, 2
_SCORING = 24
# A stream's iterations, and what half as many again may gain before the next, or the last, is used.
_EFFORTS, _TOO_ROUGH, _TOO_FINE = (12, 18, 27, 40), 2e-3, 2e-4
_BATCHES_PER_CHECK = 8
# Missing entries and further layers each need this many times more.
_HARDER = 2
_LAYERED_TOL = 1e-3
# Codes that should not be zero get their iterations doubled, up to this many times.
_MOST_DOUBLINGS, _CLEARLY_ABOVE = 8, 1.1


class Batch:
    """``signals`` hold NaN where they are missing."""

    def __init__(self, signals: Tensor, plan: Plan, thresholds: Sequence[float]) -> None:
        self.plan, self.thresholds = plan, thresholds
        self.signals, self.mask = signals, None
        if signals.sum().isnan():
            self.signals, self.mask = signals.nan_to_num(0.0), (~signals.isnan()).to(signals.dtype)
        self.positions = signals[:, 0].numel()
        self.energy = float(self.signals.square().sum()) / 2
        self.forget()

    def forget(self) -> None:
        """Start the next codes from zero."""
        stride, one_sided = self.plan.layers[0].stride, self.plan.positive_code
        self.coder = WarmCoder(self.signals, self.mask, stride, self.thresholds[0], one_sided)
        self._state: ADMMState | None = None
        self._is_warm = False

    def code(self, atoms: Sequence[Tensor], steps: int | None = None) -> list[FixedCodes]:
        """Each layer's codes after more iterations: by default, the few that a round needs."""
        is_cold, hurry = not self._is_warm, steps is not None and not self._is_warm
        steps = steps or (_WARM if self._is_warm else _COLD)
        steps *= _HARDER if self.mask is not None or len(atoms) > 1 else 1
        self._is_warm = True
        codes = self._advance(atoms, steps, hurry)
        # Very many atoms share a signal so thinly that all their codes stay zero for a long time.
        for doubling in range(_MOST_DOUBLINGS if is_cold else 0):
            if not any(map(self._is_falsely_zero, codes, atoms, self.thresholds)):
                break
            codes = self._advance(atoms, steps << doubling, False)
        return codes

    def _is_falsely_zero(self, code: FixedCodes, atoms: Tensor, threshold: float) -> bool:
        """The best code is zero only if no atom's correlation exceeds the threshold."""
        if code.energies.any():
            return False
        correlations = code.analyse(atoms)
        sizes = correlations if self.plan.positive_code else correlations.abs()
        return bool(sizes.max() > _CLEARLY_ABOVE * threshold)

    def _advance(self, atoms: Sequence[Tensor], steps: int, hurry: bool) -> list[FixedCodes]:
        if len(atoms) == 1:
            return [self.coder.advance(atoms[0], steps, hurry=hurry)]
        network = self.plan.network(atoms, self.thresholds)
        mask = None if self.mask is None else Mask(self.mask.bool())
        solution = solve_network(network, self.signals, mask, _LAYERED_TOL, steps, self._state)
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
        """The objective of these atoms, at codes found afresh."""
        self.forget()
        objective = self.cost(self.code(atoms, _SCORING), atoms)
        self.forget()  # which frees the codes
        return objective

    def cost(self, codes: Sequence[FixedCodes], atoms: Sequence[Tensor]) -> float:
        pairs = zip(codes, atoms, strict=True)
        return self.objective(codes, [code.residual(code.synthesise(d)) for code, d in pairs])


class StreamCoder:
    """Codes each batch once, with as many iterations as these signals prove to need.

    Rough codes draw atoms together, which makes the next codes rougher still.
    """

    def __init__(self) -> None:
        self._level = self._until_check = 0

    def code(self, batch: Batch, atoms: Sequence[Tensor]) -> list[FixedCodes]:
        steps = _EFFORTS[self._level]
        codes = batch.code(atoms, steps)
        self._until_check -= 1
        if self._until_check > 0:
            return codes
        rough = batch.cost(codes, atoms)
        codes = batch.code(atoms, steps // 2)
        fine = batch.cost(codes, atoms)
        gain, scale = rough - fine, at_stake(fine, batch.energy)
        level = self._level + (gain > _TOO_ROUGH * scale) - (gain < _TOO_FINE * scale)
        level = min(max(level, 0), len(_EFFORTS) - 1)
        self._level, self._until_check = level, 1 if level > self._level else _BATCHES_PER_CHECK
        return codes


def at_stake(objective: float, energy: float) -> float:
    """What a gain is held against. Noise can be most of the objective, and then it is less."""
    return min(objective, max(energy - objective, 0))
