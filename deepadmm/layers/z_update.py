"""The shrinkage."""

from torch import Tensor, nn

from deepadmm.layers.parameters import Positive
from deepadmm.penalties.shrinkage import firm, nonnegative, soft
from deepadmm.solver.checks import one_of
from deepadmm.solver.tensors import per_atom, sample_sum

SHRINKAGES = ("soft", "relu", "firm")
_FIRST_KNEE = 3.0


class ZUpdate(nn.Module):
    """``z = argmin_z ‖b ⊙ z‖₁ + ‖z − target‖² / (2·step) = shrink(target, step · b)``.

    ``threshold`` is b: a scalar or (atoms,). Firm shrinkage is the identity beyond a multiple of
    the threshold, which starts at 3 and is learned with it. Any module with this ``forward`` can
    take its place.
    """

    def __init__(self, threshold: Tensor, *, shrinkage: str = "soft") -> None:
        super().__init__()
        self.shrinkage = one_of("shrinkage", shrinkage, SHRINKAGES)
        self.threshold = Positive(threshold)
        if shrinkage == "firm":
            self.knee_excess = Positive(threshold.new_full(threshold.shape, _FIRST_KNEE - 1))

    def forward(self, target: Tensor, step: Tensor) -> Tensor:
        """``target`` is a code (batch, atoms, ...), and ``step`` broadcasts against it."""
        threshold = per_atom(self.threshold(), target) * step
        if self.shrinkage == "firm":
            return firm(target, threshold, 1 + per_atom(self.knee_excess(), target))
        return (soft if self.shrinkage == "soft" else nonnegative)(target, threshold)

    def penalty(self, code: Tensor) -> Tensor:
        """``‖b ⊙ code‖₁``, (batch,)."""
        sizes = code.abs().sum(tuple(range(2, code.ndim))) if code.ndim > 2 else code.abs()
        return sample_sum(sizes * self.threshold())

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage!r}"
