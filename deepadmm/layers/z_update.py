"""The z-update, which applies the proximal operator of a layer's penalty."""

from torch import Tensor, nn

from deepadmm import penalties
from deepadmm.layers.parameters import Positive
from deepadmm.penalties import Penalty
from deepadmm.penalties.base import defines
from deepadmm.penalties.norms import Firm, SparseGroupNorm, l1_penalty
from deepadmm.utils.checks import one_of
from deepadmm.utils.hooks import runs
from deepadmm.utils.tensors import per_atom

SHRINKAGES: dict[str, Penalty] = {
    "soft": l1_penalty(nonnegative=False),
    "relu": l1_penalty(nonnegative=True),
    "firm": Firm(),
}


class ZUpdate(nn.Module):
    """``z = argmin_z g(z; b) + ‖z − target‖² / (2·step)``, for a penalty g with the threshold b.

    ``threshold`` is b, a scalar or (atoms,). ``shrinkage`` is a ``Penalty``, or "soft" for the ℓ1
    norm, "relu" for the ℓ1 norm on non-negative codes, or "firm". Firm shrinkage is the identity
    beyond a multiple of the threshold, which starts at 3 and is learned with it. A network accepts
    any module with a ``forward(target, step)`` in place of this one.
    """

    def __init__(self, threshold: Tensor, *, shrinkage: str | Penalty = "soft") -> None:
        super().__init__()
        penalty = as_penalty(shrinkage)
        self.shrinkage = shrinkage
        self.threshold = Positive(threshold)
        for name, value in penalty.shape_parameters.items():
            self.add_module(name, Positive(threshold.new_full(threshold.shape, value)))

    def forward(
        self,
        target: Tensor,
        step: Tensor,
        weights: Tensor | None = None,
        *,
        memory: list[Tensor | None] | None = None,
    ) -> Tensor:
        """Return the code. ``target`` is (batch, atoms, ...), and the others broadcast against it.

        A penalty with a state reads it from the one entry of ``memory``, and replaces it there.
        """
        penalty = as_penalty(self.shrinkage)
        # A named penalty is not a submodule, so it must not be called as one.
        apply = penalty.forward if isinstance(self.shrinkage, str) else penalty
        shapes = {n: per_atom(getattr(self, n)(), target) for n in penalty.shape_parameters}
        if not penalty.state_channels:
            return apply(target, step, threshold_of(self, target, weights), **shapes)
        memory, threshold = memory or [None], threshold_of(self, target)
        code, memory[0] = apply(target, step, threshold, memory[0], weights, **shapes)
        return code

    def penalty(self, code: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return ``g(code; b ⊙ weights)``, (batch,)."""
        return as_penalty(self.shrinkage).value(code, threshold_of(self, code, weights))

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage!r}" if isinstance(self.shrinkage, str) else ""


def threshold_of(update: ZUpdate, code: Tensor, weights: Tensor | None = None) -> Tensor:
    # Pooling gives a group's atoms one gradient, so their thresholds stay equal as they learn.
    threshold = per_atom(as_penalty(update.shrinkage).groups.pooled(update.threshold()), code)
    return threshold if weights is None else threshold * weights


def as_penalty(shrinkage: str | Penalty) -> Penalty:
    if isinstance(shrinkage, Penalty):
        return shrinkage
    return SHRINKAGES[one_of("shrinkage", shrinkage, SHRINKAGES)]


# These are recorded at import, so that a class that is patched later counts as changed.
_UPDATE_METHODS = ZUpdate.forward, ZUpdate.penalty
_BUILT_IN: list[type[Penalty]] = [SparseGroupNorm, Firm, *penalties.BUILT_IN.values()]
_PENALTY_METHODS = {cls: (cls.forward, cls.prox, cls.value) for cls in _BUILT_IN}
# It has the defaults of the interface, and stands for a z-update that declares nothing.
_UNDECLARED = Penalty()


def penalty_of(update: nn.Module) -> Penalty:
    """Return the penalty of a z-update. A user's own module gets the defaults of ``Penalty``."""
    return as_penalty(update.shrinkage) if isinstance(update, ZUpdate) else _UNDECLARED


def is_standard(update: nn.Module) -> bool:
    """True if ``update`` is a ``ZUpdate`` whose methods are not overridden."""
    return isinstance(update, ZUpdate) and runs(update, *_UPDATE_METHODS)


def is_built_in(update: nn.Module) -> bool:
    """True if ``update`` is standard and has a built-in penalty with no overridden method."""
    penalty = penalty_of(update)
    return is_standard(update) and any(
        isinstance(penalty, cls) and runs(penalty, *methods)
        for cls, methods in _PENALTY_METHODS.items()
    )


def norm_of(update: nn.Module) -> SparseGroupNorm | None:
    """Return the penalty of ``update`` if the closed forms of ``SparseGroupNorm`` hold for it."""
    penalty = penalty_of(update)
    return penalty if isinstance(penalty, SparseGroupNorm) and is_built_in(update) else None


def require_penalty(update: nn.Module, quality: str, needed_by: str, advice: str = "") -> None:
    """Raise an error unless the penalty has the ``quality`` "convex" or "stateless"."""
    penalty, given = penalty_of(update), getattr(update, "shrinkage", None)
    if not {"convex": penalty.convex, "stateless": not penalty.state_channels}[quality]:
        name = f"shrinkage {given!r}" if isinstance(given, str) else type(penalty).__name__
        problem = f"{needed_by} needs a {quality} penalty, and {name} is not {quality}."
        raise ValueError(f"{problem} {advice}".strip())


def has_value(update: nn.Module) -> bool:
    """True if ``update.penalty(code)`` can be called."""
    penalty = penalty_of(update)
    return defines(penalty, "value") if is_standard(update) else hasattr(update, "penalty")
