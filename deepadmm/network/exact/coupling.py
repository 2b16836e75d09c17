"""Finding out what a user's z-update ties together.

A penalty that couples entries has a closed proximal operator only when they share one step. The
step differs between atoms with their norms, and between samples with their ρ.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.utils.tensors import squared_modulus

# Of the signal's size. The larger carries every entry past any likely threshold.
_SCALES = (1.0, 1e3)


class Coupling(NamedTuple):
    atoms: bool = False
    samples: bool = False


def coupling_of(update: nn.Module, code: Tensor, signal: Tensor) -> Coupling:
    """Change the targets of some atoms, or samples, and see whether the others' codes move."""
    update = copy.deepcopy(update)  # it may keep statistics of what it sees
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(code.shape, generator=generator, dtype=code.dtype, device="cpu").to(code)
    size = squared_modulus(signal).mean().sqrt()
    step = size.new_ones(len(code), code.shape[1], *[1] * (code.ndim - 2))
    targets = [noise * scale * size for scale in _SCALES]

    def couples(axis: int) -> bool:
        index = torch.arange(code.shape[axis], device=code.device)
        for target in targets:
            before = update.forward(target.clone(), step)
            for bit in range((len(index) - 1).bit_length()):  # some bit parts any two of them
                changed = (index >> bit & 1).bool().reshape(-1, *[1] * (code.ndim - 1 - axis))
                after = update.forward(torch.where(changed, -3 * target, target), step)
                if ((after != before) & ~changed).any():
                    return True
        return False

    return Coupling(atoms=couples(1), samples=couples(0))
