"""A batch and its codes, which start from where the last round left them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.fast.fixed_codes import FixedCodes, fixed_codes
from deepadmm.fast.warm_coder import WarmCoder
from deepadmm.layers import ADMMState
from deepadmm.measurements import Mask
from deepadmm.network.admm_net import solve_network

# ADMM iterations in a round: from zero, and from the last round's codes.
_COLD, _WARM = 12, 2
# A stream's codes get no second round, and what is left of their error would bias the atoms.
_ONLY_ONCE = 20
# Missing entries and further layers each need this many times more.
_HARDER = 2
_LAYERED_TOL = 1e-3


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

    def code(self, atoms: Sequence[Tensor], *, only_once: bool = False) -> list[FixedCodes]:
        """Each layer's codes after a few more iterations."""
        steps = _ONLY_ONCE if only_once else _WARM if self._is_warm else _COLD
        steps *= _HARDER if self.mask is not None or len(atoms) > 1 else 1
        self._is_warm = True
        if len(atoms) == 1:
            return [self.coder.advance(atoms[0], steps, hurry=only_once)]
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
        codes = self.code(atoms, only_once=True)
        pairs = zip(codes, atoms, strict=True)
        return self.objective(codes, [code.residual(code.synthesise(d)) for code, d in pairs])
