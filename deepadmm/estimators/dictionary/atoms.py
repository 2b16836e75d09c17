"""The atoms of one layer: gradient steps at fixed codes, and the renewal of unused atoms."""

import torch
from torch import Tensor

from deepadmm.backends.fixed_codes import FixedCodes
from deepadmm.dictionaries.initialisation import (
    CANDIDATES_PER_ATOM,
    replacement_atoms,
    sample_patches,
    unit_atoms,
)
from deepadmm.estimators.dictionary.settings import LayerPlan, Plan
from deepadmm.utils.tensors import per_sample

# The curvature estimate decays in each round. Backtracking raises it when a step is too long.
_CURVATURE_DECAY, _CURVATURE_GROWTH, _MIN_CURVATURE = 0.8, 1.2, 0.5
# A squared change of unit atoms below this is rounding error.
_ROUNDING = 1e-10
# A filter is recentred if it is off by this fraction of its length, and loses at most this energy.
_OFF_CENTRE, _LOST_ENERGY = 0.08, 0.02


class Atoms:
    """One layer's unit atoms, along axis 0. Pickles store this class and its attribute names.

    ``values`` are the latest atoms and ``average`` is their running average. ``ahead`` adds
    momentum to ``values``, and is used to compute the next codes.
    """

    def __init__(self, values: Tensor, layer: LayerPlan, plan: Plan, threshold: float) -> None:
        self.layer, self.plan, self.threshold = layer, plan, threshold
        if plan.positive_dict:  # an atom with no positive entry starts as its own negative
            values = self._project(values, unit_atoms(values.abs()))
        self.values = self.ahead = self.average = values
        # Each atom's Σz²: ``energy`` since the start, and ``usage`` since the last renewal.
        self.energy, self.usage = values.new_zeros(len(values)), values.new_zeros(len(values))
        self.curvature, self.was_used = 1.0, False

    def update(self, codes: FixedCodes, steps: int, inertia: float, momentum: float) -> Tensor:
        """Lower ``½‖residual‖² + ½ Σ inertia · energy ‖d − ahead‖²``, and return the residual.

        It takes accelerated projected gradient steps. Each atom's step is divided by its Σz².
        """
        self.energy, self.usage = self.energy + codes.energies, self.usage + codes.energies
        energies = per_sample(codes.energies, self.ahead)
        damping = per_sample(inertia * self.energy, self.ahead) + torch.finfo(energies.dtype).tiny
        self.curvature = max(_CURVATURE_DECAY * self.curvature, _MIN_CURVATURE)
        min_move = _ROUNDING * float(energies.sum())
        self.was_used |= min_move > 0
        atoms = point = self.ahead
        fit = point_fit = codes.synthesise(atoms)
        for step in range(steps):
            descent = codes.correlate(codes.residual(point_fit)) - damping * (point - self.ahead)
            while True:
                new = self._project(point + descent / (self.curvature * energies + damping), atoms)
                new_fit = codes.synthesise(new)
                move = float((energies * (new - point).square()).sum())
                change = float(codes.observed(new_fit - point_fit).square().sum())
                if not (move > min_move and change > self.curvature * move):
                    break
                self.curvature = _CURVATURE_GROWTH * change / move
            extrapolation = 1 + step / (step + 3)
            point, point_fit = atoms.lerp(new, extrapolation), fit.lerp(new_fit, extrapolation)
            atoms, fit = new, new_fit
        self.values, self.ahead = atoms, self._project(self.values.lerp(atoms, 1 + momentum), atoms)
        return codes.residual(fit)

    def assign(self, values: Tensor) -> None:
        """Set the atoms to ``values``, normalised. A zero atom keeps its previous direction."""
        peaks = per_sample(values.flatten(1).abs().amax(1), values)
        scaled = (values / peaks.where(peaks > 0, 1.0)).to(self.values)
        self.values = self.ahead = self.average = self._project(scaled, self.average)

    def reset_energy(self) -> None:
        """Zero the accumulated code energies, which damp the update from a new batch."""
        self.energy, self.usage = torch.zeros_like(self.energy), torch.zeros_like(self.usage)

    def update_average(self, weight: float) -> None:
        self.average = self._project(self.average.lerp(self.values, weight), self.values)

    def renew(self, residual: Tensor, share: float, random: torch.Generator) -> bool:
        """Reinitialise unused and duplicate atoms from ``residual``, and recentre filters.

        The residual is this ``share`` of the data since the last call. Return True on any change.
        """
        layer, usage, atoms = self.layer, share * self.usage, self.values.clone()
        count = CANDIDATES_PER_ATOM * len(atoms)
        candidates = sample_patches(residual, layer.kernel, count, random)
        candidates = candidates.relu() if self.plan.positive_dict else candidates
        one_sided = self.plan.positive_code
        unused, fresh = replacement_atoms(
            atoms, usage, candidates, self.threshold, layer.stride, one_sided=one_sided
        )
        if layer.kernel:
            atoms = _centred(atoms, layer.stride)
        atoms[unused] = self._project(fresh, atoms[unused])
        self.energy = self.energy.index_fill(0, unused, 0)
        changed = per_sample((atoms != self.values).flatten(1).any(1), atoms)
        self.values, self.usage = atoms, torch.zeros_like(usage)
        self.ahead, self.average = (atoms.where(changed, old) for old in (self.ahead, self.average))
        return bool(changed.any())

    def _project(self, atoms: Tensor, fallback: Tensor) -> Tensor:
        """Project onto the constraints. An atom that becomes zero is taken from ``fallback``."""
        atoms = atoms.relu() if self.plan.positive_dict else atoms
        norms = torch.linalg.vector_norm(atoms, dim=tuple(range(1, atoms.ndim)), keepdim=True)
        return torch.where(norms > 0, atoms / norms, fallback)


def _centred(filters: Tensor, stride: tuple[int, ...]) -> Tensor:
    """Recentre filters in place, since a waveform that overhangs one end is never learned whole."""
    for axis, step in enumerate(stride, start=2):
        taps = filters.shape[axis]
        places = torch.arange(taps, device=filters.device)
        profiles = filters.square().movedim(axis, 1).flatten(2).sum(2)
        offsets = (profiles * (places - (taps - 1) / 2)).sum(1)
        shifts = (offsets / step).trunc().long() * step
        arrivals = places - shifts[:, None]
        is_kept = (arrivals >= 0) & (arrivals < taps)
        loses_little = (profiles * ~is_kept).sum(1) < _LOST_ENERGY
        for atom in (loses_little & (shifts.abs() > _OFF_CENTRE * taps)).nonzero()[:, 0].tolist():
            kept = filters[atom].movedim(axis - 1, -1) * is_kept[atom]
            moved = kept.roll(-int(shifts[atom]), -1).movedim(-1, axis - 1)
            filters[atom] = moved / moved.norm()
    return filters
