"""How ``solve`` chooses ρ for each sample.

ADMM's error bound is smallest at ``ρ = ‖dual‖ / ‖code‖``, in units where atoms have norm 1. The
best ρ of measured problems follows a power of that ratio, which does not change when the data and
the thresholds are scaled together. Nearly parallel atoms want less, which shows in how the iterate
travels. ``benchmarks/rho.py`` compares the result with every fixed ρ.
"""

import math
from typing import cast

import torch
from torch import Tensor

from deepadmm.layers import ADMMIteration, XUpdate, ZUpdate
from deepadmm.network.exact.residuals import Progress
from deepadmm.solver.tensors import squared_norm

_GAIN, _POWER = 1.1, 0.65
_FIRST_GAIN, _FIRST_POWER = 2.0, 0.7
_SMALLEST_RATIO = 1e-6
# Residuals whose ratio leaves this band show that the rule does not fit the problem, and move it.
_LEAST_IMBALANCE, _MOST_IMBALANCE = 0.2, 10.0
_MOST_RELIEF = 4.0
_WORTH_CHANGING = 1.15


class RhoPolicy:
    """``first`` is the starting ρ, (batch,), from the first layer's ``correlations`` D̄ᴴz₀."""

    def __init__(self, stage: ADMMIteration, norms: Tensor, correlations: Tensor) -> None:
        dictionary, update = cast(XUpdate, stage.x_updates[0]).dictionary, stage.z_updates[0]
        energy = (squared_norm(dictionary.atoms()) / norms.square()).mean()
        self._unit = torch.where(energy > 0, energy, 1.0)
        self._correction = self._unit.new_ones(len(correlations))
        self._is_under_way = False
        self.first = stage.rho().expand(len(correlations))
        if isinstance(update, ZUpdate):
            # The threshold as a fraction of the one that would make the whole code zero.
            largest = correlations.abs().amax(tuple(range(1, correlations.ndim)))
            fraction = (update.threshold() / norms).median() / (stage.mu()[0] * largest)
            fraction = fraction.nan_to_num(1.0).clamp(_SMALLEST_RATIO, 1.0)
            gain = _FIRST_GAIN * math.sqrt(max(dictionary.code_redundancy(), 1))
            self.first = gain * self._unit * fraction**_FIRST_POWER

    def factor(self, rho: Tensor, progress: Progress) -> Tensor:
        """What to multiply ``rho`` by, (batch,)."""
        imbalance = progress.imbalance.nan_to_num(1.0)
        excess = imbalance / imbalance.clamp(_LEAST_IMBALANCE, _MOST_IMBALANCE)
        self._correction = self._correction * excess.sqrt().clamp(0.1, 10)
        ratio = (progress.ratio / self._unit).clamp_min(_SMALLEST_RATIO)
        factor = _GAIN * self._unit * ratio**_POWER * self._correction / rho
        if self._is_under_way:  # codes that drift further than their duals are held back by ρ
            factor = progress.travel.nan_to_num(1.0).clamp(factor / _MOST_RELIEF, factor)
        self._is_under_way = True
        return torch.where(factor.log().abs() > math.log(_WORTH_CHANGING), factor, 1.0)
