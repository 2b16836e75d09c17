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
        code = shrink(v, threshold, self.nonnegative)
        largest = code.detach().abs().topk(min(self.k, code.shape[1]), dim=1, sorted=False).indices
        return torch.zeros_like(code).scatter(1, largest, code.gather(1, largest))

    def value(self, code: Tensor, threshold: Tensor) -> Tensor:
        return l1_norm(code, threshold)

    def config(self) -> dict[str, Any]:
        return {"k": self.k, "nonnegative": self.nonnegative}
