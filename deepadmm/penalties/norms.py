"""Convex penalties beyond the ℓ1 norm. Each takes its b from the layer's threshold."""

from typing import Any

from torch import Tensor, nn

from deepadmm.penalties.groups import Groups
from deepadmm.penalties.shrinkage import nonnegative as one_sided
from deepadmm.penalties.shrinkage import soft
from deepadmm.utils.checks import non_negative_number, positive_integer
from deepadmm.utils.tensors import sample_sum, squared_norm


class Penalty(nn.Module):
    """``Σ_g b ‖z_g‖₂ + l1 ‖z‖₁ + l2/2 ‖z‖²``, and with ``nonnegative`` also z ≥ 0."""

    def __init__(self, groups: Groups, l1: float, l2: float, nonnegative: bool) -> None:
        super().__init__()
        self.groups, self.nonnegative = groups, bool(nonnegative)
        self.l1, self.l2 = non_negative_number("l1", l1), non_negative_number("l2", l2)

    def forward(self, target: Tensor, step: Tensor, threshold: Tensor) -> Tensor:
        """The minimiser of ``step · penalty + ½‖z − target‖²``.

        ``step`` and ``threshold`` broadcast against the code, and are constant in each group.
        """
        shrink = one_sided if self.nonnegative else soft
        if self.groups.are_single:
            code = shrink(target, step * (threshold + self.l1))
        else:
            code = shrink(target, step * self.l1) if self.l1 or self.nonnegative else target
            code = self.groups.shrink(code, step * threshold)
        return code / (1 + step * self.l2) if self.l2 else code

    def value(self, code: Tensor, threshold: Tensor) -> Tensor:
        """(batch,). Samples share a joint group's norm in proportion to their energy in it."""
        total = sample_sum(threshold * self.groups.shares(code))
        total = total + self.l1 * sample_sum(code.abs()) if self.l1 else total
        return total + self.l2 / 2 * squared_norm(code) if self.l2 else total

    def config(self) -> dict[str, Any]:
        return {"l1": self.l1, "l2": self.l2, "nonnegative": self.nonnegative}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items())


class ElasticNet(Penalty):
    """``b ‖z‖₁ + l2/2 ‖z‖²``. Atoms that are alike share a code, where ℓ1 alone would pick one."""

    def __init__(self, l2: float, *, nonnegative: bool = False) -> None:
        super().__init__(Groups(), 0.0, l2, nonnegative)

    def config(self) -> dict[str, Any]:
        return {"l2": self.l2, "nonnegative": self.nonnegative}


class Group(Penalty):
    """``b Σ_g ‖z_g‖₂ + l1 ‖z‖₁ + l2/2 ‖z‖²``, over runs g of ``size`` atoms at each position."""

    def __init__(
        self, size: int, *, l1: float = 0.0, l2: float = 0.0, nonnegative: bool = False
    ) -> None:
        super().__init__(Groups(size=positive_integer("size", size)), l1, l2, nonnegative)

    def config(self) -> dict[str, Any]:
        return {"size": self.groups.size, **super().config()}


class Joint(Penalty):
    """``b Σ_g ‖z_g‖₂ + l1 ‖z‖₁ + l2/2 ‖z‖²``, where g is one entry of the code in every sample.

    The samples then use the same atoms in the same places, and the batch is one problem.
    """

    def __init__(self, *, l1: float = 0.0, l2: float = 0.0, nonnegative: bool = False) -> None:
        super().__init__(Groups(joint=True), l1, l2, nonnegative)
