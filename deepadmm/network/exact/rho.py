"""The residuals of ``solve``, and how it chooses and adapts each sample's penalty parameters.

ADMM's error bound is smallest when the penalty parameter is the dual's distance from its optimum
divided by the primal's. The last step estimates those distances, so each parameter moves towards
the value at which ``‖Δu‖ ≈ ‖Δz‖``. That value depends on neither the data's units nor its offset.
``benchmarks/rho.py`` compares the result with every fixed ρ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms
from deepadmm.network.exact.problem import Problem
from deepadmm.solver.loop import Residuals, relative
from deepadmm.utils.tensors import root_mean_square

# These floors on the denominators let a problem stop when its code or its dual is zero. The first
# is a fraction of ‖z₀‖. The second is in units of √ε ‖z‖, low enough not to hide a small threshold.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-2, 30.0
_DAMPING = 0.6
_MEASURED_RIDGE = 0.2
_FIRST_GAIN, _FIRST_POWER, _REDUNDANCY_POWER = 1.2, 0.7, 0.25
_MIN_FRACTION, _MAX_FRACTION = 1e-9, 10.0
_MIN_CHANGE = 1.15
# Below the minimum, the rounding error of a Gram matrix outweighs the ridge.
_MIN_RHO, _MAX_RHO = {torch.float32: 1e-4, torch.float64: 1e-10}, 1e6
_MAX_DUAL_ROUNDING = 1e-5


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
    """Return the relative residuals over all blocks. ``signal_size`` is ``√μ₁ ‖z₀‖``, (batch,).

    With Δ for the last step's change, a block's primal residual is ``(Δu + (α − 1) Δz) / α``. Its
    dual residual, the error in the optimality condition of x, is ``β (Δz + (α − 1) Δu) / α``.
    """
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


def first_rho(problem: Problem) -> Tensor:
    """Return ρ, (batch,), from the size of the thresholds relative to the signal."""
    layer, atom_energy = problem.layers[0], problem.atom_energies[0]
    if not problem.is_built_in:
        return problem.stage.rho().expand(len(problem.guess))
    size = root_mean_square(problem.high_pass(problem.guess))
    group_size = problem.pooled(size.square()).sqrt() * layer.groups.size**0.5
    fraction = layer.limits().median() / (layer.mu * atom_energy.sqrt() * group_size)
    fraction = fraction.nan_to_num(1.0).clamp(_MIN_FRACTION, _MAX_FRACTION)
    rho = _FIRST_GAIN * _redundancy(problem) ** _REDUNDANCY_POWER * fraction**_FIRST_POWER
    return _quantised(atom_energy * rho.clamp_min(_MIN_RHO[rho.dtype]))


def first_sigma(problem: Problem, rho: Tensor) -> Tensor:
    """Return σ under a measurement, (batch,), so that the ridge ρμ/σ suits the size of D̄D̄ᴴ."""
    ridge = _MEASURED_RIDGE * _redundancy(problem) * problem.atom_energies[0]
    return problem.mu[0] * sigma_factor(problem, (rho / ridge).clamp_max(1))


def sigma_factor(problem: Problem, factor: Tensor) -> Tensor:
    """Round to a power of two under a smooth part, where each σ needs its own factorisation."""
    return factor if problem.gamma is None else factor.log2().round().exp2()


def beta_factors(blocks: Sequence[Block], signal_size: Tensor, power: float) -> Tensor:
    """Return the factor for each block's β, (blocks, batch). A factor below 1 gets ``power``."""
    scale = sum(block.mu * block.norms.z_sq for block in blocks) + (1e-2 * signal_size).square()
    return torch.stack([_beta_factor(block, scale, power) for block in blocks])


def _beta_factor(block: Block, scale: Tensor, power: float) -> Tensor:
    factor = (block.norms.du_sq / block.norms.dz_sq) ** (_DAMPING / 2)
    factor = torch.where(factor < 1, factor**power, factor)
    # The scaled dual grows as β falls. Stop before its rounding error dominates the residuals.
    rounding = (block.mu * block.norms.u_sq / scale).sqrt() * torch.finfo(factor.dtype).eps
    lowest = (rounding / _MAX_DUAL_ROUNDING).nan_to_num(0.0).clamp_max(1)
    factor = factor.nan_to_num(1.0).maximum(lowest)
    rho = block.beta / (block.mu * block.atom_energy)
    factor = factor.clamp((_MIN_RHO[rho.dtype] / rho).clamp_max(1), _MAX_RHO / rho)
    return torch.where(factor.maximum(1 / factor) > _MIN_CHANGE, _quantised(factor), 1.0)


def _quantised(values: Tensor) -> Tensor:
    """Round to six bits, so that the order of a parallel sum cannot change the iterates."""
    mantissa, exponent = values.frexp()
    return ((64 * mantissa + 0.5).int().to(values) / 64).ldexp(exponent)


def _redundancy(problem: Problem) -> float:
    return max(problem.stage.dictionaries[0].code_redundancy(), 1)
