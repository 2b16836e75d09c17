"""The primal and dual residuals, computed from the last step alone.

With Δ for that step's change, a block's primal residual is ``(Δu + (α − 1) Δz) / α``. Its dual
residual, the error in the optimality condition of x, is ``β (Δz + (α − 1) Δu) / α``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms
from deepadmm.solver.loop import Residuals, relative

# These floors on the denominators let a problem stop when its code or its dual is zero. The first
# is a fraction of ‖z₀‖. The second is in units of √ε ‖z‖, low enough not to hide a small threshold.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-2, 30.0


class Block(NamedTuple):
    """One split variable: its last step, its penalty parameter β, (batch,), and its term's μ.

    ``atom_energy`` is the mean squared norm of its atoms. ``alpha`` overrides the network's α.
    """

    norms: StepNorms
    beta: Tensor
    mu: Tensor
    atom_energy: Tensor | float = 1.0
    alpha: float | None = None


def residuals_of(blocks: Sequence[Block], alpha: float, signal_size: Tensor) -> Residuals:
    """Return the relative residuals over all blocks. ``signal_size`` is ``√μ₁ ‖z₀‖``, (batch,)."""
    totals = []
    for (dz_sq, du_sq, dz_du, z_sq, u_sq, extra_sq), beta, mu, _, own_alpha in blocks:
        weight, a = beta.square() / mu, own_alpha or alpha
        mixed = 2 * (a - 1) * dz_du
        primal_sq = mu * ((du_sq + mixed + (a - 1) ** 2 * dz_sq) / a**2)
        dual_sq = weight * ((dz_sq + mixed + (a - 1) ** 2 * du_sq) / a**2) + extra_sq / mu
        totals.append((primal_sq, mu * z_sq, dual_sq, weight * u_sq, weight * z_sq))
    sums = [sum(rest, first) for first, *rest in zip(*totals, strict=True)]
    primal, primal_scale, dual, dual_scale, code_size = torch.stack(sums).relu_().sqrt_()
    eps = torch.finfo(dual.dtype).eps
    dual_floor = _DUAL_FLOOR * (math.sqrt(eps) * code_size + eps * signal_size)
    return Residuals(
        relative(primal, primal_scale, _PRIMAL_FLOOR * signal_size),
        relative(dual, dual_scale, dual_floor),
    )
