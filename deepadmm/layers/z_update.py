"""The shrinkage."""

from torch import Tensor, nn

from deepadmm.layers.parameters import Positive
from deepadmm.penalties.context import Context
from deepadmm.penalties.groups import Groups
from deepadmm.penalties.norms import Penalty
from deepadmm.penalties.shrinkage import firm, nonnegative, soft
from deepadmm.utils.checks import one_of
from deepadmm.utils.hooks import is_hooked, runs
from deepadmm.utils.tensors import per_atom, sample_sum

SHRINKAGES = ("soft", "relu", "firm")
_FIRST_KNEE = 3.0


class ZUpdate(nn.Module):
    """``z = argmin_z ‖b ⊙ z‖₁ + ‖z − target‖² / (2·step) = shrink(target, step · b)``.

    ``threshold`` is b: a scalar or (atoms,). One of ``deepadmm.penalties`` takes the place of the
    ℓ1 norm. Firm shrinkage is the identity beyond a multiple of the threshold, which starts at 3
    and is learned with it. Any module with a ``forward(target, step)`` can stand for this one.
    """

    def __init__(self, threshold: Tensor, *, shrinkage: str | Penalty | Context = "soft") -> None:
        super().__init__()
        self.shrinkage: str | Penalty | Context = (
            shrinkage
            if isinstance(shrinkage, (Penalty, Context))
            else one_of("shrinkage", shrinkage, SHRINKAGES)
        )
        self.threshold = Positive(threshold)
        if shrinkage == "firm":
            self.knee_excess = Positive(threshold.new_full(threshold.shape, _FIRST_KNEE - 1))

    def forward(
        self,
        target: Tensor,
        step: Tensor,
        weights: Tensor | None = None,
        *,
        memory: list[Tensor | None] | None = None,
    ) -> Tensor:
        """``target`` is a code (batch, atoms, ...), against which the others broadcast.

        A ``Context`` reads its maps from the one entry of ``memory``, and puts the new ones there.
        """
        if isinstance(self.shrinkage, Context):
            memory, threshold = memory or [None], per_atom(self.threshold(), target)
            shrunk: Tensor
            shrunk, memory[0] = self.shrinkage(target, step, threshold, memory[0], weights)
            return shrunk
        threshold = self._weighted_threshold(target, weights)
        if isinstance(self.shrinkage, Penalty):
            code: Tensor = self.shrinkage(target, step, threshold)
            return code
        if self.shrinkage == "firm":
            return firm(target, threshold * step, 1 + per_atom(self.knee_excess(), target))
        return (soft if self.shrinkage == "soft" else nonnegative)(target, threshold * step)

    def penalty(self, code: Tensor, weights: Tensor | None = None) -> Tensor:
        """``‖b ⊙ weights ⊙ code‖₁``, or what takes its place, (batch,)."""
        if isinstance(self.shrinkage, Penalty):
            return self.shrinkage.value(code, self._weighted_threshold(code, weights))
        sizes = code.abs() if weights is None else code.abs() * weights
        sizes = sizes.sum(tuple(range(2, code.ndim))) if code.ndim > 2 else sizes
        return sample_sum(sizes * self.threshold())

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage!r}" if isinstance(self.shrinkage, str) else ""

    def _weighted_threshold(self, code: Tensor, weights: Tensor | None) -> Tensor:
        # Pooling gives a group's atoms one gradient, so their thresholds stay equal as they learn.
        threshold = per_atom(groups_of(self).pooled(self.threshold()), code)
        return threshold if weights is None else threshold * weights


# As they were defined, in case a class is patched later.
_OWN_METHODS = ZUpdate.forward, ZUpdate.penalty
_PENALTY_METHODS = Penalty.forward, Penalty.value


def penalty_of(update: nn.Module) -> Penalty | None:
    penalty = update.shrinkage if isinstance(update, ZUpdate) else None
    return penalty if isinstance(penalty, Penalty) else None


def context_of(update: nn.Module) -> Context | None:
    context = update.shrinkage if isinstance(update, ZUpdate) else None
    return context if isinstance(context, Context) else None


def groups_of(update: nn.Module) -> Groups:
    penalty = penalty_of(update)
    return Groups() if penalty is None else penalty.groups


def has_known_penalty(update: nn.Module) -> bool:
    """Whether ``update`` computes the proximal operator of one of the library's penalties."""
    if not isinstance(update, ZUpdate) or not runs(update, *_OWN_METHODS):
        return False
    penalty = penalty_of(update)
    return penalty is None or runs(penalty, *_PENALTY_METHODS)


def hooks_its_penalty(update: nn.Module) -> bool:
    penalty = penalty_of(update) or context_of(update)
    return penalty is not None and is_hooked(penalty)
