"""How ``solve`` chooses each sample's penalties.

ADMM's error bound is least when the penalty is the dual's distance from its optimum over the
primal's. The last step stands in for those distances, so each penalty moves towards the one at
which ``‖Δu‖ ≈ ‖Δz‖``. Neither the data's units nor an offset in it changes that.
``benchmarks/rho.py`` compares the result with every fixed ρ.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from deepadmm.layers import XUpdate
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import Block
from deepadmm.utils.tensors import root_mean_square

_DAMPING = 0.6
_LINKED_RIDGE = 0.2
_FIRST_GAIN, _FIRST_POWER, _REDUNDANCY_POWER = 1.2, 0.7, 0.25
_LEAST_FRACTION, _MOST_FRACTION = 1e-9, 10.0
_WORTH_CHANGING = 1.15
# Below this, over μ, the rounding of a Gram matrix outweighs the ridge.
_LEAST = {torch.float32: 1e-4, torch.float64: 1e-10}
_MOST = 1e6
_MOST_ROUNDING = 1e-5
_FALLS_FREELY_UNTIL = 40


def first_rho(problem: Problem) -> Tensor:
    """(batch,), from how large the thresholds are beside the signal."""
    stage, layer, unit = problem.stage, problem.layers[0], problem.units[0]
    if not problem.is_known:
        return stage.rho().expand(len(problem.guess))
    size = root_mean_square(problem.detail(problem.guess))
    size = (problem.pooled(size.square())).sqrt() * layer.group**0.5  # that of a whole group
    fraction = layer.limits().median() / (layer.mu * unit.sqrt() * size)
    fraction = fraction.nan_to_num(1.0).clamp(_LEAST_FRACTION, _MOST_FRACTION)
    rho = _FIRST_GAIN * _redundancy(problem) ** _REDUNDANCY_POWER * fraction**_FIRST_POWER
    return _coarse(unit * rho.clamp_min(_LEAST[rho.dtype]))


def first_link_penalty(problem: Problem, rho: Tensor) -> Tensor:
    """σ under a measurement, (batch,). It sets the ridge, ρμ/σ, by the size of D̄D̄ᴴ."""
    ridge = _LINKED_RIDGE * _redundancy(problem) * problem.units[0]
    return problem.mu[0] * link_factor(problem, (rho / ridge).clamp_max(1))


def link_factor(problem: Problem, factor: Tensor) -> Tensor:
    """Each σ gives a smooth part another γ to factorise for, so it keeps to powers of two."""
    return factor if problem.gamma is None else factor.log2().round().exp2()


def penalty_factors(blocks: Sequence[Block], signal_size: Tensor, fall: float) -> Tensor:
    """What to multiply each penalty by, (blocks, batch). One below 1 gets the power ``fall``."""
    scale = sum(block.mu * block.motion.z_sq for block in blocks) + (1e-2 * signal_size).square()
    return torch.stack([_penalty_factor(block, scale, fall) for block in blocks])


def fall_after(iterations: int) -> float:
    """For a split data term, whose y and dual circle their limit with the codes in tow.

    That looks as if the penalties were too high, but lowering them takes away the damping.
    """
    return min(_FALLS_FREELY_UNTIL / iterations, 1.0)


def _penalty_factor(block: Block, scale: Tensor, fall: float) -> Tensor:
    factor = (block.motion.du_sq / block.motion.dz_sq) ** (_DAMPING / 2)
    factor = torch.where(factor < 1, factor**fall, factor)
    # A scaled dual grows as its penalty falls, until its rounding is all that the residuals show.
    dual = (block.mu * block.motion.u_sq / scale).sqrt() * torch.finfo(factor.dtype).eps
    factor = factor.nan_to_num(1.0).maximum((dual / _MOST_ROUNDING).nan_to_num(0.0).clamp_max(1))
    rho = block.penalty / (block.mu * block.unit)
    factor = factor.clamp((_LEAST[rho.dtype] / rho).clamp_max(1), _MOST / rho)
    return torch.where(factor.maximum(1 / factor) > _WORTH_CHANGING, _coarse(factor), 1.0)


def _coarse(values: Tensor) -> Tensor:
    """To six bits, so that the order of a parallel sum does not steer the iterates."""
    mantissa, exponent = values.frexp()
    return ((64 * mantissa + 0.5).int().to(values) / 64).ldexp(exponent)


def _redundancy(problem: Problem) -> float:
    return max(cast(XUpdate, problem.stage.x_updates[0]).dictionary.code_redundancy(), 1)
