"""Which entries of a code (batch, atoms, ...) shrink together."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.utils.tensors import squared_modulus


class Groups(NamedTuple):
    """Runs of ``size`` atoms at one position; with ``joint``, over the whole batch."""

    size: int = 1
    joint: bool = False

    @property
    def are_single(self) -> bool:
        return self.size == 1 and not self.joint

    def norms(self, code: Tensor) -> Tensor:
        """For each entry, the ℓ2 norm of its group. It is never quite zero, so it can divide."""
        energy = squared_modulus(code)
        energy = self._over_atoms(energy.sum(0, keepdim=True) if self.joint else energy, 1)
        return energy.clamp_min(torch.finfo(energy.dtype).tiny).sqrt()

    def pooled(self, values: Tensor) -> Tensor:
        """A scalar, or (atoms,) with each value replaced by the mean of its group."""
        return self._over_atoms(values, 0) / self.size if values.ndim else values

    def shrink(self, code: Tensor, threshold: Tensor) -> Tensor:
        """``(1 − b/‖v‖₂)₊ v`` for each group v."""
        norms = self.norms(code)
        return code * ((norms - threshold).relu() / norms)

    def shares(self, code: Tensor) -> Tensor:
        """Entries that add up to the norm of each group."""
        return code.abs() if self.are_single else squared_modulus(code) / self.norms(code)

    def _over_atoms(self, values: Tensor, axis: int) -> Tensor:
        if self.size == 1:
            return values
        runs = values.movedim(axis, -1).unflatten(-1, (-1, self.size))
        return runs.sum(-1, keepdim=True).expand_as(runs).flatten(-2).movedim(-1, axis)
