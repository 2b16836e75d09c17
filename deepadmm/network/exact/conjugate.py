"""The convex conjugates of the penalties, as functions of a layer's correlations c.

With ``s = soft(c, l1)``, a built-in conjugate is ``Σ_g (‖s_g‖ − b)₊² / 2·l2``. Without l2 it is the
constraint ``‖s_g‖ ≤ b``. Both compare the magnitude ``‖s_g‖ + l1`` with the limit ``b + l1``.
For θ ≤ 1, the magnitude of θc is at most the larger of l1 and θ times the magnitude of c.
"""

import math
from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem
from deepadmm.layers import ZUpdate
from deepadmm.layers.state import weights_of
from deepadmm.layers.z_update import has_value, is_standard, norm_of, penalty_of, threshold_of
from deepadmm.network.exact.problem import Problem
from deepadmm.penalties.base import defines
from deepadmm.penalties.prox import soft
from deepadmm.utils.tensors import per_atom, per_sample, sample_sum, squared_modulus, zero_code

# The bound ignores l2 if l2 times the signal's size is below this fraction of the thresholds.
_NEGLIGIBLE_L2 = 1e-6


def is_strongly_convex(layer: LayerProblem, signal_size: Tensor) -> bool:
    """True if l2 is large enough to use the finite conjugate in place of the constraint."""
    l2 = layer.l2
    return l2 is not None and bool(l2.min() * signal_size > _NEGLIGIBLE_L2 * layer.bounds.max())


def entry_magnitude(layer: LayerProblem, correlations: Tensor) -> Tensor:
    return correlations.relu() if layer.one_sided else correlations.abs()


def magnitude_and_direction(layer: LayerProblem, correlations: Tensor) -> tuple[Tensor, Tensor]:
    """Return the magnitude and its gradient. This may overwrite ``correlations``."""
    if layer.groups.are_single:
        return entry_magnitude(layer, correlations), correlations.sgn_()
    shrunk = correlations.relu_() if layer.one_sided else correlations
    if layer.l1 is None:
        norms = layer.groups.norms(shrunk)
        return norms, shrunk.div_(norms)
    shrunk = soft(shrunk, l1 := per_atom(layer.l1, shrunk))
    norms = layer.groups.norms(shrunk)
    return norms + l1, shrunk.div_(norms)


def curvature(layer: LayerProblem, correlations: Tensor) -> Tensor:
    """Return twice the conjugate under l2, (batch,). At θc, it is at most θ² times this."""
    assert layer.l2 is not None
    magnitude, direction = magnitude_and_direction(layer, correlations)
    excess = torch.mul(direction, (magnitude - layer.limits()).relu_(), out=direction)
    return sample_sum(squared_modulus(excess).div_(per_atom(layer.l2, excess)))


def penalty_minimum(problem: Problem) -> Tensor | float | None:
    """Return the sum of the penalties' minima, ``−Σ g*(0)``, or None if no gap can be certified.

    A user's penalty must define its value and its conjugate, and be bounded below.
    """
    zeros = {}
    for index, update in enumerate(problem.stage.z_updates):
        if norm_of(update) is None:
            penalty = penalty_of(update)
            if not (is_standard(update) and has_value(update) and defines(penalty, "conjugate")):
                return None
            zeros[index] = zero_code(problem.layers[index].shape, problem.guess)
    if not zeros:
        return 0.0
    minimum = -_user_conjugates(problem, zeros, torch.ones_like(problem.gain))
    return minimum if minimum.isfinite().all() else None


def scale_into_domain(
    problem: Problem, arguments: dict[int, Tensor], max_theta: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the largest θ ≤ ``max_theta`` at which ``Σ_ℓ g*_ℓ(θ v_ℓ)`` is finite, and that sum.

    ``arguments`` maps each layer with a user's penalty to v_ℓ. The domain is convex and contains
    zero, so bisection finds θ.
    """

    def is_inside(theta: Tensor) -> Tensor:
        return problem.pooled(_user_conjugates(problem, arguments, theta)).isfinite()

    low, high = max_theta * is_inside(max_theta), max_theta
    for _ in range(0 if low.equal(high) else round(-math.log2(torch.finfo(low.dtype).eps))):
        inside = is_inside(middle := (low + high) / 2)
        low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
    return low, _user_conjugates(problem, arguments, low)


def _user_conjugates(problem: Problem, arguments: dict[int, Tensor], theta: Tensor) -> Tensor:
    total = torch.zeros_like(theta)
    for index, v in arguments.items():
        update = cast(ZUpdate, problem.stage.z_updates[index])
        threshold = threshold_of(update, v, *weights_of(problem.observation.weights, index))
        value = penalty_of(update).conjugate(v * per_sample(theta.to(v.real), v), threshold)
        if value.shape != theta.shape:
            raise ValueError(
                f"{type(penalty_of(update)).__name__}.conjugate must return one value for each "
                f"sample, but returned shape {tuple(value.shape)}."
            )
        total = total + value
    return total
