"""The groups of codes that a penalty shrinks together."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.utils.tensors import squared_modulus


class Groups(NamedTuple):
    """The groups of entries of a code (batch, atoms, ...) that shrink together.

    A group is ``size`` adjacent atoms at one position. A ``joint`` group spans the batch.
    """

    size: int = 1
    joint: bool = False

    @property
    def are_single(self) -> bool:
        return self.size == 1 and not self.joint

    def norms(self, code: Tensor) -> Tensor:
        """Return the ℓ2 norm of each entry's group, kept above zero so that it can be a divisor."""
        energy = squared_modulus(code)
        energy = self._over_atoms(energy.sum(0, keepdim=True) if self.joint else energy, 1)
        return energy.clamp_min(torch.finfo(energy.dtype).tiny).sqrt()

    def pooled(self, values: Tensor) -> Tensor:
        """Replace each of the (atoms,) values by the mean of its group. A scalar is unchanged."""
        return self._over_atoms(values, 0) / self.size if values.ndim and self.size > 1 else values

    def shrink(self, code: Tensor, threshold: Tensor) -> Tensor:
        """Return ``(1 − b/‖v‖₂)₊ v`` for each group v."""
        norms = self.norms(code)
        return code * ((norms - threshold).relu() / norms)

    def shares(self, code: Tensor) -> Tensor:
        """Split each group's norm among its entries, in proportion to their energy."""
        return code.abs() if self.are_single else squared_modulus(code) / self.norms(code)

    def _over_atoms(self, values: Tensor, axis: int) -> Tensor:
        if self.size == 1:
            return values
        runs = values.movedim(axis, -1).unflatten(-1, (-1, self.size))
        return runs.sum(-1, keepdim=True).expand_as(runs).flatten(-2).movedim(-1, axis)
