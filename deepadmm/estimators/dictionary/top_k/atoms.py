"""The atoms' update at fixed sparse codes, which touches only the active atoms."""

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.dictionaries.initialisation import is_useless, max_correlations
from deepadmm.dictionaries.row_scale import atoms_near
from deepadmm.layers.sparse_codes import SparseCodes, synthesise

# An atom's step is damped by a row's residual energy, which keeps its random error the same at any
# level of noise. That damping grows by as much again after this many uses, so the atom settles.
_SETTLING_USES = 2000.0
# The step is also damped by this share of the atom's code energy in the batch.
_INERTIA = 0.3
# Atoms that a user gives start as if they had been used this often.
_GIVEN_USES = 4000
# An atom is redundant if its correlation with a more used one is above the first number, and if
# what it adds to that atom is below the second, as a share of what the median atom adds.
_SIMILAR, _LITTLE_BENEFIT = 0.75, 0.25
_COSINES_AT_ONCE = 2**22


class ActiveAtoms:
    """Unit atoms, (atoms, features). Pickles store this class and its attribute names.

    ``values`` are the latest atoms, and ``average`` is their running average. Each atom has had
    ``uses`` nonzero codes, and ``energy`` is its Σz² since the last restart.
    """

    def __init__(self, values: Tensor, *, positive: bool) -> None:
        self.positive = positive
        self.values = self._project(values, F.normalize(values.abs()))
        self.average = self.values.clone()
        self.energy = values.new_zeros(len(values))
        self.uses = torch.zeros_like(self.energy, dtype=torch.int64)

    def update(self, codes: SparseCodes, residual: Tensor) -> None:
        """Lower ``‖residual‖² + Σ_j damping_j ‖d_j − old d_j‖²`` by one step.

        The gradient ``−residual zᵀ`` is divided by the Hessian's diagonal. An exact line search
        then allows for the atoms that are active together.
        """
        rows, places = codes.values.nonzero(as_tuple=True)
        if not len(rows):
            return
        used, order = codes.indices[rows, places].sort(stable=True)
        rows, places = rows[order], places[order]
        active, numbers, counts = used.unique_consecutive(return_inverse=True, return_counts=True)
        values, starts = codes.values[rows, places], counts.cumsum(0) - counts

        def sum_by_atom(terms: Tensor, indices: Tensor) -> Tensor:
            return F.embedding_bag(indices, terms, starts, mode="sum", per_sample_weights=values)

        energy = sum_by_atom(values[:, None], torch.arange(len(rows), device=rows.device))[:, 0]
        noise = torch.linalg.vector_norm(residual).square() / len(residual)
        self.uses[active] += counts
        self.energy[active] += energy
        damping = noise * (1 + self.uses[active].to(noise) / _SETTLING_USES) + _INERTIA * energy
        curvature = energy + damping + torch.finfo(energy.dtype).tiny
        step = sum_by_atom(residual, rows).div_(curvature[:, None])
        among_active = torch.zeros_like(codes.indices).index_put_((rows, places), numbers)
        change = synthesise(SparseCodes(codes.values, among_active), step)
        squares = torch.linalg.vector_norm(step, dim=1).square()
        length = curvature @ squares / (change.square().sum() + damping @ squares)
        old = self.values.index_select(0, active)
        new = step.mul_(length.nan_to_num(0.0).clamp_max(1)).add_(old)
        self.values.index_copy_(0, active, self._project(new, old))

    def decorrelate(self, which: Tensor, limit: float, *, one_sided: bool) -> None:
        """From the atoms ``which``, remove their cosines above ``limit`` with more used atoms."""
        for block in which.split(max(_COSINES_AT_ONCE // len(self.values), 1)):
            old = self.values[block]
            cosines = (old @ self.values.T).mul_(self.uses > self.uses[block, None])
            excess = (cosines - limit).relu_() if one_sided else F.softshrink(cosines, limit)
            # An atom's neighbours overlap, so their sum would overshoot.
            excess /= excess.count_nonzero(1).clamp_min(1).sqrt()[:, None]
            self.values[block] = self._project(old.addmm(excess, self.values, alpha=-1), old)

    def update_average(self, weight: float) -> None:
        self.average.lerp_(self.values, weight)

    def averaged(self) -> Tensor:
        return self._project(self.average.clone(), self.values)

    def assign(self, values: Tensor) -> None:
        """Set the atoms to ``values``, normalised. A zero atom keeps its previous direction."""
        peaks = values.abs().amax(1, keepdim=True)
        scaled = (values / peaks.where(peaks > 0, 1.0)).to(self.values).contiguous()
        self.values = self._project(scaled, self.averaged())
        self.average, self.uses = self.values.clone(), self.uses.clamp_min(_GIVEN_USES)

    def restart(self, residual: Tensor, random: torch.Generator, *, one_sided: bool) -> int:
        """Move the dead and redundant atoms to the largest residuals. Return their number."""
        correlations = max_correlations(self.average, self.energy, (), one_sided=one_sided)
        benefits = self.energy * (1 - correlations.square())
        is_redundant = (correlations > _SIMILAR) & (benefits < _LITTLE_BENEFIT * benefits.median())
        which = (is_useless(self.energy, correlations) | is_redundant).nonzero()[:, 0]
        which = which[benefits[which].argsort(stable=True)][: len(residual)]
        self.energy.zero_()
        if len(which):
            worst = torch.linalg.vector_norm(residual, dim=1).topk(len(which)).indices
            fresh = atoms_near(residual[worst], len(which), random)
            self.values[which] = self.average[which] = self._project(fresh, fresh.abs())
            self.uses[which] = 0
        return len(which)

    def _project(self, atoms: Tensor, fallback: Tensor) -> Tensor:
        """Apply the constraints in place. An atom that becomes zero is taken from ``fallback``."""
        atoms = atoms.relu_() if self.positive else atoms
        norms = torch.linalg.vector_norm(atoms, dim=1, keepdim=True)
        lost = (norms[:, 0] == 0).nonzero()[:, 0]
        return atoms.div_(norms).index_copy_(0, lost, fallback[lost])
