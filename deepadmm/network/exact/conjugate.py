"""A layer's penalty in the dual problem, as a function of its correlations c.

With ``s = soft(c, l1)``, the conjugate is ``Σ_g (‖s_g‖ − b)₊² / 2·l2``. Without l2 it is the
constraint ``‖s_g‖ ≤ b``. Either is measured by the pull ``‖s_g‖ + l1`` against the limit
``b + l1``: for θ ≤ 1, the pull of θc is at most θ times that of c, or l1.
"""

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem
from deepadmm.penalties.shrinkage import soft
from deepadmm.utils.tensors import per_atom, sample_sum, squared_modulus

# Below this share of the thresholds, at a code of the signal's size, l2 is left out of the bound.
_FLAT = 1e-6


def is_curved(layer: LayerProblem, signal_size: Tensor) -> bool:
    """Whether the conjugate is finite everywhere, and worth using so."""
    return layer.l2 is not None and bool(layer.l2.min() * signal_size > _FLAT * layer.bounds.max())


def entry_pull(layer: LayerProblem, correlations: Tensor) -> Tensor:
    return correlations.relu() if layer.one_sided else correlations.abs()


def pull_and_direction(layer: LayerProblem, correlations: Tensor) -> tuple[Tensor, Tensor]:
    """What a limit is compared with, and its gradient. It may overwrite ``correlations``."""
    if layer.groups.are_single:
        return entry_pull(layer, correlations), correlations.sgn_()
    beyond = correlations.relu_() if layer.one_sided else correlations
    if layer.l1 is None:
        norms = layer.groups.norms(beyond)
        return norms, beyond.div_(norms)
    beyond = soft(beyond, l1 := per_atom(layer.l1, beyond))
    norms = layer.groups.norms(beyond)
    return norms + l1, beyond.div_(norms)


def curvature(layer: LayerProblem, correlations: Tensor) -> Tensor:
    """Twice the conjugate of a curved layer, (batch,). At θc it is at most θ² of this."""
    assert layer.l2 is not None
    pull, direction = pull_and_direction(layer, correlations)
    excess = torch.mul(direction, (pull - layer.limits()).relu_(), out=direction)
    return sample_sum(squared_modulus(excess).div_(per_atom(layer.l2, excess)))
