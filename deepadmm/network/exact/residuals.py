"""How far an iterate is from a fixed point, from the last step alone.

With Δ for that step, a block's primal residual is ``(Δu + (α − 1) Δz) / α``. Its x misses its
optimality condition by the penalty times ``(Δz + (α − 1) Δu) / α``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms
from deepadmm.solver.loop import Residuals, relative

# Floors under the scales let a problem stop whose code, or dual, is zero. The first is a fraction
# of ‖z₀‖. The second, in units of √ε of the code, is low enough to hide no small threshold.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-2, 30.0


class Block(NamedTuple):
    """One split variable: its last step, its penalty (batch,), and its term's weight μ.

    ``unit`` is the mean squared norm of its atoms. ``alpha`` is its own α, if it has one.
    """

    motion: StepNorms
    penalty: Tensor
    mu: Tensor
    unit: Tensor | float = 1.0
    alpha: float | None = None


class Reading(NamedTuple):
    """A measured step. ``unmet`` is the relative miss of a constraint that a dual enforces."""

    objective: Tensor
    blocks: Sequence[Block]
    complete: bool = True
    unmet: Tensor | None = None


def residuals_of(reading: Reading, alpha: float, signal_size: Tensor) -> Residuals:
    """``signal_size`` is ``√μ₁ ‖z₀‖``, (batch,)."""
    totals = []
    for (moved, pushed, cross, size, dual, drag), penalty, mu, _, own in reading.blocks:
        pull, lag = penalty.square() / mu, (own or alpha) - 1
        mixed = 2 * lag * cross
        gap = (pushed + mixed + lag**2 * moved) / (own or alpha) ** 2
        miss = (moved + mixed + lag**2 * pushed) / (own or alpha) ** 2
        totals.append((mu * gap, mu * size, pull * miss + drag / mu, pull * dual, pull * size))
    sums = [sum(rest, first) for first, *rest in zip(*totals, strict=True)]
    gap, size, miss, dual, floor = torch.stack(sums).relu_().sqrt_()
    primal = relative(gap, size, _PRIMAL_FLOOR * signal_size)
    eps = torch.finfo(floor.dtype).eps
    floor = _DUAL_FLOOR * (math.sqrt(eps) * floor + eps * signal_size)
    unmet = reading.unmet
    return Residuals(primal if unmet is None else primal.hypot(unmet), relative(miss, dual, floor))
