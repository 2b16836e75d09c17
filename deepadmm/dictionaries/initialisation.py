"""Atoms drawn from data: the initial atoms, and replacements for dead or duplicate atoms.

Atoms lie along axis 0. For a dense dictionary, ``kernel`` and ``stride`` are empty.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.utils.tensors import fft_pair, per_sample, squared_modulus, squared_norm

# An atom is a duplicate of, or similar to, a more used atom above these correlations.
_DUPLICATE, _SIMILAR = 0.99, 0.9
# An atom is dead below this fraction of the median code energy.
_DEAD_ENERGY = 0.002
CANDIDATES_PER_ATOM = 32
_JITTER = 0.01
_CORRELATIONS_AT_ONCE = 2**22


def unit_atoms(atoms: Tensor) -> Tensor:
    """Scale each atom to unit norm. A zero atom stays zero."""
    norms = torch.linalg.vector_norm(atoms.flatten(1), dim=1)
    return atoms / per_sample(norms.clamp_min(torch.finfo(norms.dtype).tiny), atoms)


def sample_patches(
    signals: Tensor,
    kernel: Sequence[int],
    count: int,
    random: torch.Generator,
    *,
    at_peaks: bool = False,
) -> Tensor:
    """Draw up to ``count`` patches (whole samples without a kernel), weighted by central energy.

    Such a patch may hold only half of a waveform. ``at_peaks`` avoids this by drawing only patches
    that have more energy than any nearby patch.
    """
    signals = signals if kernel else signals.flatten(1)
    energy = squared_modulus(signals).sum(1)
    if at_peaks:
        energy = _peak_energies(energy, kernel)
        count = min(count, int(energy.count_nonzero()))
    # Ranking by weight over an exponential variate is a weighted draw without replacement.
    waits = -torch.rand(energy.numel(), generator=random, device="cpu").log().to(energy)
    picked = (energy.flatten() / waits).topk(min(count, energy.numel())).indices
    if not kernel:
        return signals[picked]
    indices = []
    for axis in reversed(range(len(kernel))):
        taps, size = kernel[axis], signals.shape[2 + axis]
        span = picked[:, None] + torch.arange(taps, device=picked.device) - (taps - 1) // 2
        shape = [taps if other == axis else 1 for other in range(len(kernel))]
        indices.append(span.reshape(-1, *shape) % size)
        picked = picked // size
    samples = picked.reshape(-1, *[1] * len(kernel))
    return signals.movedim(1, -1)[(samples, *reversed(indices))].movedim(-1, 1)


def initial_atoms(drawn: Tensor, count: int, random: torch.Generator) -> Tensor:
    """Make ``count`` unit atoms from patches. Noise separates duplicates and fills a shortfall."""
    noise = torch.randn(count, *drawn.shape[1:], generator=random, device="cpu")
    atoms = _JITTER * unit_atoms(noise).to(drawn)
    atoms[: len(drawn)] += unit_atoms(drawn)
    return unit_atoms(atoms)


def is_dead(energies: Tensor) -> Tensor:
    """Return which atoms are nearly unused, given Σ|z|² of each atom's codes."""
    return energies <= _DEAD_ENERGY * energies.quantile(0.5)


def is_useless(energies: Tensor, correlations: Tensor) -> Tensor:
    """Return which atoms are dead, or duplicates according to ``max_correlations``."""
    return is_dead(energies) | (correlations > _DUPLICATE)


def replacement_atoms(
    atoms: Tensor,
    energies: Tensor,
    candidates: Tensor,
    threshold: float,
    stride: Sequence[int],
    *,
    one_sided: bool,
) -> tuple[Tensor, Tensor]:
    """Return the indices of atoms to replace, and new unit atoms made from residual patches.

    Any candidate that passes ``threshold`` can replace a dead or duplicate atom. An atom with
    correlation c to a more used one has a benefit of about ``energy · (1 − c²)``, and is replaced
    only for a larger gain. So ``energies`` and ``candidates`` must cover the same signals.
    """
    correlations = max_correlations(atoms, energies, stride, one_sided=one_sided)
    useless = is_useless(energies, correlations)
    benefits = torch.where(useless, -1.0, energies * (1 - correlations.square()))
    indices = (useless | (correlations > _SIMILAR)).nonzero()[:, 0]
    fresh, gains = _greedy_atoms(candidates, len(indices), threshold, one_sided)
    indices = indices[benefits[indices].argsort(stable=True)][: len(fresh)]
    gains, order = gains.sort(descending=True, stable=True)
    is_better = gains > benefits[indices]
    return indices[is_better], fresh[order[is_better]]


def max_correlations(
    atoms: Tensor, energies: Tensor, stride: Sequence[int], *, one_sided: bool
) -> Tensor:
    """Return each atom's largest correlation with a more used one, over shifts and code signs."""
    order = energies.argsort(descending=True, stable=True)
    atoms = unit_atoms(atoms[order])
    pairs = zip(atoms.shape[2:], stride, strict=True)
    grid = [2 * (taps + -taps % step) for taps, step in pairs]
    forward, backward = fft_pair(not atoms.is_complex())
    values = forward(atoms, grid) if stride else atoms
    shifts = (slice(None), slice(None), *(slice(None, None, step) for step in stride))
    rows = max(_CORRELATIONS_AT_ONCE // values[:, 0].numel(), 1)
    largest = atoms.real.new_empty(len(atoms))
    for start in range(0, len(atoms), rows):  # blocks of rows bound the memory
        block, earlier = values[start : start + rows], values[: start + rows]
        if stride:
            spectra = torch.einsum("ac...,bc...->ab...", block, earlier.conj())
            correlations = backward(spectra, grid)[shifts].flatten(2)
        else:
            correlations = (block @ earlier.mH)[..., None]
        sizes = correlations.real if one_sided else correlations.abs()
        largest[start : start + rows] = sizes.amax(2).tril(start - 1).amax(1)
    return largest[order.argsort()]


def _greedy_atoms(
    candidates: Tensor, count: int, threshold: float, one_sided: bool
) -> tuple[Tensor, Tensor]:
    """Pick up to ``count`` unit atoms: take the largest candidate, deflate the rest, and repeat.

    Also return how much each atom lowers the objective of the other candidates.
    """
    residuals = candidates.flatten(1).clone()
    atoms, gains = [residuals[:0]], [residuals.real.new_zeros(0)]
    for _ in range(count if len(residuals) else 0):
        energy, row = squared_norm(residuals).max(0)
        if energy.sqrt() <= threshold:  # a new atom would be dead too
            break
        atom = residuals[row] / energy.sqrt()
        weights = residuals @ atom.conj()
        codes = ((weights.real if one_sided else weights.abs()) - threshold).relu()
        residuals -= (weights * (codes > 0))[:, None] * atom
        codes[row] = 0  # an atom that fits only its own patch gains nothing
        atoms.append(atom[None])
        gains.append(codes.square().sum()[None] / 2)
    return torch.cat(atoms).unflatten(1, candidates.shape[1:]), torch.cat(gains)


def _peak_energies(energy: Tensor, kernel: Sequence[int]) -> Tensor:
    """Return the energy of the patch at each position, or zero if a nearby patch has more."""

    def windows(values: Tensor, axis: int, before: int, length: int) -> Tensor:
        size = values.shape[axis]
        places = torch.arange(-before, size + length - 1 - before, device=values.device) % size
        return values.index_select(axis, places).unfold(axis, length, 1)

    for axis, taps in enumerate(kernel, start=1):
        energy = windows(energy, axis, (taps - 1) // 2, taps).sum(-1)
    highest = energy
    for axis, taps in enumerate(kernel, start=1):
        highest = windows(highest, axis, taps // 2, taps // 2 * 2 + 1).amax(-1)
    return energy * (energy == highest)
