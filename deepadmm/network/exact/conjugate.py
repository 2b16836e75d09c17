"""The convex conjugate of a built-in penalty, as a function of a layer's correlations c.

With ``s = soft(c, l1)``, the conjugate is ``Σ_g (‖s_g‖ − b)₊² / 2·l2``. Without l2 it is the
constraint ``‖s_g‖ ≤ b``. Both compare the magnitude ``‖s_g‖ + l1`` with the limit ``b + l1``.
For θ ≤ 1, the magnitude of θc is at most the larger of l1 and θ times the magnitude of c.
"""

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem
from deepadmm.penalties.shrinkage import soft
from deepadmm.utils.tensors import per_atom, sample_sum, squared_modulus

# The bound ignores l2 if l2 times the signal's size is below this fraction of the thresholds.
_NEGLIGIBLE_L2 = 1e-6


def is_strongly_convex(layer: LayerProblem, signal_size: Tensor) -> bool:
    """True if l2 is large enough to use the finite conjugate in place of the constraint."""
    return layer.l2 is not None and bool(
        layer.l2.min() * signal_size > _NEGLIGIBLE_L2 * layer.bounds.max()
    )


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
