"""Finding out which entries of a code a z-update couples.

A penalty that couples entries has a closed-form proximal operator only if they share one step
size. The step size normally varies with each atom's norm, and with each sample's ρ.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.layers.z_update import is_standard, norm_of, penalty_of
from deepadmm.penalties.norms import SparseGroupNorm
from deepadmm.utils.tensors import squared_modulus

# Multiples of the signal's size. The larger one lifts every entry above any likely threshold.
_SCALES = (1.0, 1e3)


class Coupling(NamedTuple):
    atoms: bool = False
    samples: bool = False


def coupling_of(update: nn.Module, code: Tensor, signal: Tensor) -> Coupling:
    """Return the coupling that the stage's scaling of the atoms does not already allow for.

    A ``Penalty`` declares it. A user's module, or a built-in norm with overridden methods, is
    probed: the inputs of some atoms or samples are changed, to see if the other outputs change.
    """
    penalty = penalty_of(update)
    if norm_of(update) or (is_standard(update) and not isinstance(penalty, SparseGroupNorm)):
        return Coupling(samples=penalty.couples_samples)
    update = copy.deepcopy(update)  # it may record statistics of its inputs
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(code.shape, generator=generator, dtype=code.dtype, device="cpu").to(code)
    size = squared_modulus(signal).mean().sqrt()
    step = size.new_ones(len(code), code.shape[1], *[1] * (code.ndim - 2))
    targets = [noise * scale * size for scale in _SCALES]

    def couples(axis: int) -> bool:
        index = torch.arange(code.shape[axis], device=code.device)
        for target in targets:
            before = update.forward(target.clone(), step)
            for bit in range((len(index) - 1).bit_length()):  # any two indices differ in a bit
                changed = (index >> bit & 1).bool().reshape(-1, *[1] * (code.ndim - 1 - axis))
                after = update.forward(torch.where(changed, -3 * target, target), step)
                if ((after != before) & ~changed).any():
                    return True
        return False

    return Coupling(atoms=couples(1), samples=couples(0))
