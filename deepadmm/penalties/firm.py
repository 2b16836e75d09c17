"""Firm shrinkage, which does not shrink large codes."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from deepadmm.penalties.base import Penalty
from deepadmm.penalties.prox import firm, l1_norm


class Firm(Penalty):
    """The identity beyond a learned multiple of the threshold. The multiple starts at 3."""

    convex = False
    shape_parameters: ClassVar[Mapping[str, float]] = {"knee_excess": 2.0}

    def forward(
        self, target: Tensor, step: Tensor, threshold: Tensor, knee_excess: Tensor
    ) -> Tensor:
        return firm(target, threshold * step, 1 + knee_excess)

    def value(self, code: Tensor, threshold: Tensor) -> Tensor:
        """Return the ℓ1 norm, which is an upper bound on the minimax concave penalty."""
        return l1_norm(code, threshold)

    def _label(self) -> str:
        return "shrinkage 'firm'"
