"""A limit on the number of nonzero codes."""

from typing import Any

import torch
from torch import Tensor

from deepadmm.penalties.base import Penalty
from deepadmm.penalties.prox import l1_norm, shrink
from deepadmm.utils.checks import positive_integer


class TopK(Penalty):
    """``b ‖z‖₁``, subject to at most k nonzero codes in each sample, or at each position.

    With a threshold of zero, the k largest entries pass unchanged. The penalty is not convex.
    """

    convex, couples_atoms = False, True

    def __init__(self, k: int, *, nonnegative: bool = False) -> None:
        super().__init__()
        self.k, self.nonnegative = positive_integer("k", k), bool(nonnegative)

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        values, indices = self.largest(v, threshold, self.k)
        return torch.zeros_like(v, dtype=values.dtype).scatter(1, indices, values)

    def largest(self, v: Tensor, threshold: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return the largest entries after shrinkage, and their atoms: (batch, count, ...) each."""
        sizes = v.detach() if self.nonnegative else v.detach().abs()
        if threshold.ndim:  # one threshold for all atoms leaves their order alone
            sizes = sizes - threshold.detach()
        indices = sizes.topk(min(count, v.shape[1]), dim=1, sorted=False).indices
        threshold = threshold.expand_as(v).gather(1, indices)
        return shrink(v.gather(1, indices), threshold, self.nonnegative), indices

    def value(self, code: Tensor, threshold: Tensor) -> Tensor:
        return l1_norm(code, threshold)

    def config(self) -> dict[str, Any]:
        return {"k": self.k, "nonnegative": self.nonnegative}
