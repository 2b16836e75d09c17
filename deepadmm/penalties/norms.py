"""The convex penalties that are built from ℓ1 and ℓ2 norms, and the firm variant of ℓ1."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from deepadmm.penalties.base import Penalty
from deepadmm.penalties.groups import Groups
from deepadmm.penalties.prox import firm, l1_norm, shrink
from deepadmm.utils.checks import non_negative_number, positive_integer
from deepadmm.utils.tensors import sample_sum, squared_norm


class SparseGroupNorm(Penalty):
    """``Σ_g b ‖z_g‖₂ + l1 ‖z‖₁ + l2/2 ‖z‖²``. ``nonnegative`` adds the constraint z ≥ 0.

    The faster backends and the duality gap have closed forms for this family of penalties.
    """

    def __init__(self, groups: Groups, l1: float, l2: float, nonnegative: bool) -> None:
        super().__init__()
        self.groups, self.nonnegative = groups, bool(nonnegative)
        self.l1, self.l2 = non_negative_number("l1", l1), non_negative_number("l2", l2)

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        """Return the proximal operator of the first term, which the threshold multiplies."""
        if self.groups.are_single:
            return shrink(v, threshold, self.nonnegative)
        return self.groups.shrink(v.relu() if self.nonnegative else v, threshold)

    def forward(self, target: Tensor, step: Tensor, threshold: Tensor) -> Tensor:
        """Return ``argmin_z step · g(z; threshold) + ½‖z − target‖²``.

        ``step`` and ``threshold`` broadcast against the code, and are constant in each group.
        """
        if self.l1 and self.groups.are_single:
            threshold = threshold + self.l1
        elif self.l1:
            target = shrink(target, step * self.l1, self.nonnegative)
        code = self.prox(target, step * threshold)
        return code / (1 + step * self.l2) if self.l2 else code

    def value(self, code: Tensor, threshold: Tensor) -> Tensor:
        """Return the value, (batch,). Samples split a joint group's norm by their energy in it."""
        total = l1_norm(code if self.groups.are_single else self.groups.shares(code), threshold)
        total = total + self.l1 * sample_sum(code.abs()) if self.l1 else total
        return total + self.l2 / 2 * squared_norm(code) if self.l2 else total

    def for_layer(self, atoms: Tensor, *, untied: bool) -> Penalty:
        if len(atoms) % self.groups.size:
            raise ValueError(
                f"Group(size={self.groups.size}) does not divide the layer's {len(atoms)} atoms"
            )
        return self

    def config(self) -> dict[str, Any]:
        return {"l1": self.l1, "l2": self.l2, "nonnegative": self.nonnegative}


def l1_penalty(nonnegative: bool) -> SparseGroupNorm:
    """Return ``b ‖z‖₁``, whose shrinkage is "soft", or "relu" if it is ``nonnegative``."""
    return SparseGroupNorm(Groups(), 0.0, 0.0, nonnegative)


def is_l1(penalty: Penalty) -> bool:
    is_entrywise_norm = isinstance(penalty, SparseGroupNorm) and penalty.groups.are_single
    return is_entrywise_norm and not penalty.l1 and not penalty.l2


class ElasticNet(SparseGroupNorm):
    """``b ‖z‖₁ + l2/2 ‖z‖²``. Similar atoms share the signal, whereas ℓ1 alone picks one."""

    def __init__(self, l2: float, *, nonnegative: bool = False) -> None:
        super().__init__(Groups(), 0.0, l2, nonnegative)

    def config(self) -> dict[str, Any]:
        return {"l2": self.l2, "nonnegative": self.nonnegative}


class Group(SparseGroupNorm):
    """``b Σ_g ‖z_g‖₂ + l1 ‖z‖₁ + l2/2 ‖z‖²``, where g is ``size`` adjacent atoms at a position."""

    def __init__(
        self, size: int, *, l1: float = 0.0, l2: float = 0.0, nonnegative: bool = False
    ) -> None:
        super().__init__(Groups(size=positive_integer("size", size)), l1, l2, nonnegative)

    def config(self) -> dict[str, Any]:
        return {"size": self.groups.size, **super().config()}


class Joint(SparseGroupNorm):
    """``b Σ_g ‖z_g‖₂ + l1 ‖z‖₁ + l2/2 ‖z‖²``, where g is one entry of the code in every sample.

    The samples then use the same atoms in the same places, and the batch is one problem.
    """

    couples_samples = True

    def __init__(self, *, l1: float = 0.0, l2: float = 0.0, nonnegative: bool = False) -> None:
        super().__init__(Groups(joint=True), l1, l2, nonnegative)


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
