"""One layer's atoms: steps on them at fixed codes, and the renewal of those that are wasted."""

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

# The estimate of the curvature falls by this in each round, and rises when a step disproves it.
_OPTIMISM, _CAUTION, _LEAST_CURVATURE = 0.8, 1.2, 0.5
# A squared move, beside unit atoms, that is all rounding.
_NO_MOVE = 1e-10
# A filter is centred if it is off by this share of its length, and that loses little energy.
_OFF_CENTRE, _LOST_ENERGY = 0.08, 0.02


class Atoms:
    """``values`` are the latest unit atoms, and ``ahead`` those that the next codes are for."""

    def __init__(self, values: Tensor, layer: LayerPlan, plan: Plan, threshold: float) -> None:
        self.layer, self.plan, self.threshold = layer, plan, threshold
        if plan.positive_dict:  # an atom with no positive entry starts as its own negative
            values = self._allowed(values, unit_atoms(values.abs()))
        self.values = self.ahead = self.average = values
        # Code energies: since the start, and since the last renewal.
        self.energy, self.usage = values.new_zeros(len(values)), values.new_zeros(len(values))
        self.curvature, self.was_used = 1.0, False

    def refit(self, codes: FixedCodes, steps: int, inertia: float, momentum: float) -> Tensor:
        """Lower ``½‖residual‖² + ½ Σ inertia · energy ‖d − ahead‖²``, and return the residual.

        These are accelerated, projected gradient steps, each atom's divided by its code energy.
        """
        self.energy, self.usage = self.energy + codes.energies, self.usage + codes.energies
        energies = per_sample(codes.energies, self.ahead)
        damping = per_sample(inertia * self.energy, self.ahead) + torch.finfo(energies.dtype).tiny
        self.curvature = max(_OPTIMISM * self.curvature, _LEAST_CURVATURE)
        least_move = _NO_MOVE * float(energies.sum())
        self.was_used |= least_move > 0
        atoms = point = self.ahead
        fit = point_fit = codes.synthesise(atoms)
        for step in range(steps):
            pull = codes.correlate(codes.residual(point_fit)) - damping * (point - self.ahead)
            while True:
                new = self._allowed(point + pull / (self.curvature * energies + damping), atoms)
                new_fit = codes.synthesise(new)
                move = float((energies * (new - point).square()).sum())
                change = float(codes.observed(new_fit - point_fit).square().sum())
                if not (move > least_move and change > self.curvature * move):
                    break
                self.curvature = _CAUTION * change / move
            reach = 1 + step / (step + 3)
            point, point_fit = atoms.lerp(new, reach), fit.lerp(new_fit, reach)
            atoms, fit = new, new_fit
        self.values, self.ahead = atoms, self._allowed(self.values.lerp(atoms, 1 + momentum), atoms)
        return codes.residual(fit)

    def replace(self, values: Tensor) -> None:
        """Go on from the directions of ``values``. A zero atom keeps the direction that it had."""
        peaks = per_sample(values.flatten(1).abs().amax(1), values)
        scaled = (values / peaks.where(peaks > 0, 1.0)).to(self.values)
        self.values = self.ahead = self.average = self._allowed(scaled, self.average)

    def forget(self) -> None:
        """Drop the code energies, with which the atoms resist a new batch."""
        self.energy, self.usage = torch.zeros_like(self.energy), torch.zeros_like(self.usage)

    def blend(self, weight: float) -> None:
        """Move the running average of the atoms towards the latest."""
        self.average = self._allowed(self.average.lerp(self.values, weight), self.values)

    def renew(self, residual: Tensor, share: float, random: torch.Generator) -> bool:
        """Restart wasted atoms from the residual, and centre filters. True if any has changed.

        The residual covers this ``share`` of the signals since the last renewal.
        """
        layer, usage, atoms = self.layer, share * self.usage, self.values.clone()
        candidates = sample_patches(
            residual, layer.kernel, CANDIDATES_PER_ATOM * len(atoms), random
        )
        candidates = candidates.relu() if self.plan.positive_dict else candidates
        wasted, fresh = replacement_atoms(
            atoms,
            usage,
            candidates,
            self.threshold,
            layer.stride,
            one_sided=self.plan.positive_code,
        )
        if layer.kernel:
            atoms = _centred(atoms, layer.stride)
        atoms[wasted] = self._allowed(fresh, atoms[wasted])
        self.energy = self.energy.index_fill(0, wasted, 0)
        changed = per_sample((atoms != self.values).flatten(1).any(1), atoms)
        self.values, self.usage = atoms, torch.zeros_like(usage)
        self.ahead, self.average = (atoms.where(changed, old) for old in (self.ahead, self.average))
        return bool(changed.any())

    def _allowed(self, atoms: Tensor, otherwise: Tensor) -> Tensor:
        """The nearest atoms that meet the constraints, or ``otherwise`` where none is nearest."""
        atoms = atoms.relu() if self.plan.positive_dict else atoms
        norms = torch.linalg.vector_norm(atoms, dim=tuple(range(1, atoms.ndim)), keepdim=True)
        return torch.where(norms > 0, atoms / norms, otherwise)


def _centred(filters: Tensor, stride: tuple[int, ...]) -> Tensor:
    """A waveform that hangs over one end of its filter could never be learned whole."""
    for axis, step in enumerate(stride, start=2):
        taps = filters.shape[axis]
        places = torch.arange(taps, device=filters.device)
        profiles = filters.square().movedim(axis, 1).flatten(2).sum(2)
        offsets = (profiles * (places - (taps - 1) / 2)).sum(1)
        shifts = (offsets / step).trunc().long() * step
        arrivals = places - shifts[:, None]
        is_kept = (arrivals >= 0) & (arrivals < taps)
        is_cheap = (profiles * ~is_kept).sum(1) < _LOST_ENERGY
        for atom in (is_cheap & (shifts.abs() > _OFF_CENTRE * taps)).nonzero()[:, 0].tolist():
            kept = filters[atom].movedim(axis - 1, -1) * is_kept[atom]
            moved = kept.roll(-int(shifts[atom]), -1).movedim(-1, axis - 1)
            filters[atom] = moved / moved.norm()
    return filters
