"""One iteration of a coder with at most k nonzeros. Its codes stay sparse."""

from collections.abc import Collection, Mapping
from typing import ClassVar, NamedTuple, cast

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import Dictionary
from deepadmm.layers.parameters import Positive
from deepadmm.layers.refit import Refit
from deepadmm.layers.sparse_codes import SparseCodes, synthesise
from deepadmm.layers.stage import Stage
from deepadmm.layers.x_update import refresh_atoms
from deepadmm.penalties import TopK
from deepadmm.utils.tensors import full_precision, shifted_inverse

# A refit of this many atoms costs little beside the x-update.
_CHEAP_REFIT = 24


class TopKFactors(NamedTuple):
    """What the iterations need from the dictionary.

    ``atoms`` holds the unit atoms, and ``norms`` their original norms. Row j of ``encoder`` is
    ``P d_j / d_jᵀ P d_j``, with ``P = (ρI + DDᵀ)⁻¹``. Both matrices are (atoms, features).
    """

    atoms: Tensor
    norms: Tensor
    encoder: Tensor


def ridge_encoder(atoms: Tensor, rho: Tensor) -> Tensor:
    """Return the ``encoder`` of ``TopKFactors``. The system is solved on its smaller side."""
    with full_precision(atoms):
        if atoms.shape[0] >= atoms.shape[1]:
            encoder = atoms @ shifted_inverse(atoms.T @ atoms, rho)
        else:
            encoder = shifted_inverse(atoms @ atoms.T, rho) @ atoms
        gains = (encoder[:, None] @ atoms[..., None])[:, 0]
    return encoder / torch.where(gains == 0, 1, gains)


class UnitGainXUpdate(nn.Module):
    """``w = z + diag(DᵀPD)⁻¹ DᵀP (s − Dz)``, with ``P = (ρI + DDᵀ)⁻¹``.

    This is the ridge solve of ``XUpdate`` with no dual. Its step is scaled so that a signal of
    just one atom gives that atom its whole code.
    """

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        self.dictionary = dictionary

    def forward(self, signal: Tensor, codes: SparseCodes | None, factors: TopKFactors) -> Tensor:
        """Return w, (batch, atoms). ``codes`` is None in the first iteration."""
        if codes is None:
            return (signal @ factors.encoder.T).to(signal.dtype)
        step = (signal - synthesise(codes, factors.atoms)) @ factors.encoder.T
        return step.to(signal.dtype).scatter_add_(1, codes.indices, codes.values)


class TopKZUpdate(nn.Module):
    """The z-update of a ``penalties.TopK``, which returns only the entries that it keeps.

    It passes a quarter more than k ``candidates`` to the refit, whose codes rank them better. The
    first of several iterations has the least reliable target, and passes only ``first_candidates``.
    """

    def __init__(self, penalty: TopK, threshold: Positive, atoms: int, features: int) -> None:
        super().__init__()
        self.shrinkage, self.threshold = penalty, threshold
        # With nearly as many candidates as features, the first fit would be ill-conditioned.
        self.candidates = max(penalty.k, min(penalty.k + penalty.k // 4, atoms, features * 3 // 4))
        self.first_candidates = min(self.candidates, max(self.candidates // 2, _CHEAP_REFIT))

    def forward(self, target: Tensor, threshold: Tensor, count: int) -> SparseCodes:
        """``target`` is (batch, atoms), and ``threshold`` broadcasts against it."""
        return SparseCodes(*self.shrinkage.largest(target, threshold, count))

    def __repr__(self) -> str:
        return repr(self.shrinkage)


class TopKIteration(Stage):
    """The x-update, the z-update, and then a refit on the z-update's support.

    The codes that pass between iterations belong to the unit atoms.
    """

    parts: ClassVar[Mapping[str, str]] = {"dictionary": "x_updates", "threshold": "z_updates"}

    def __init__(self, dictionary: Dictionary, z_update: TopKZUpdate, rho: Positive) -> None:
        super().__init__()
        self.x_updates = nn.ModuleList([UnitGainXUpdate(dictionary)])
        self.z_updates = nn.ModuleList([z_update])
        self.refit = Refit(z_update.shrinkage.k, nonnegative=z_update.shrinkage.nonnegative)
        self.rho, self.smooth = rho, None

    @property
    def dictionaries(self) -> tuple[Dictionary, ...]:
        return (cast(UnitGainXUpdate, self.x_updates[0]).dictionary,)

    @property
    def z_update(self) -> TopKZUpdate:
        return cast(TopKZUpdate, self.z_updates[0])

    def forward(
        self,
        signal: Tensor,
        codes: SparseCodes | None,
        factors: TopKFactors,
        threshold: Tensor,
        is_last: bool,
    ) -> SparseCodes:
        """Return the next codes. The support is piecewise constant, so it needs no gradient."""
        update = self.z_update
        count = update.first_candidates if codes is None and not is_last else update.candidates
        with torch.no_grad():
            support = update(self.x_updates[0](signal, codes, factors), threshold, count)
            threshold = threshold.expand(signal.shape[0], factors.atoms.shape[0])
            threshold = threshold.gather(1, support.indices)
        return cast(SparseCodes, self.refit(signal, factors.atoms, support, threshold))

    def factorise(self) -> TopKFactors:
        (dictionary,) = self.dictionaries
        refresh_atoms(dictionary, dictionary.atoms().shape[1:])
        norms = dictionary.atom_norms()
        atoms = dictionary.atoms().contiguous() / norms[:, None]
        return TopKFactors(atoms, norms, ridge_encoder(atoms.detach(), self.rho().detach()))

    def threshold_unit(self, layer: int) -> float:
        return 1.0

    def values(self, learn: Collection[str]) -> dict[str, Tensor]:
        return {"threshold": self.z_update.threshold(), "rho": self.rho()}
