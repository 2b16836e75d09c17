"""Atoms made from data: the first ones, and those that replace unused or repeated ones.

Atoms lie along axis 0. A matrix has an empty ``kernel`` and ``stride``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.utils.tensors import per_sample, squared_modulus, squared_norm

# Correlations with a busier atom.
_REPEATED, _SUSPECT = 0.99, 0.9
# Of the median atom's code energy.
_IDLE = 0.002
CANDIDATES_PER_ATOM = 32
_JITTER = 0.01
_CORRELATIONS_AT_ONCE = 2**22


def unit_atoms(atoms: Tensor) -> Tensor:
    """A zero atom stays zero."""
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
    """Up to ``count`` whole samples, or patches, drawn by the energy at their centres.

    Such a patch may hold only half of a waveform. A ``framed`` one has more energy than any nearby.
    """
    signals = signals if kernel else signals.flatten(1)
    energy = squared_modulus(signals).sum(1)
    if at_peaks:
        energy = _peaks(energy, kernel)
        count = min(count, int(energy.count_nonzero()))
    # The winners of a race between exponential clocks are a draw without replacement.
    clocks = -torch.rand(energy.numel(), generator=random, device="cpu").log().to(energy)
    winners = (energy.flatten() / clocks).topk(min(count, energy.numel())).indices
    if not kernel:
        return signals[winners]
    places = []
    for axis in reversed(range(len(kernel))):
        taps, size = kernel[axis], signals.shape[2 + axis]
        span = winners[:, None] + torch.arange(taps, device=winners.device) - (taps - 1) // 2
        shape = [taps if other == axis else 1 for other in range(len(kernel))]
        places.append(span.reshape(-1, *shape) % size)
        winners = winners // size
    samples = winners.reshape(-1, *[1] * len(kernel))
    return signals.movedim(1, -1)[(samples, *reversed(places))].movedim(-1, 1)


def initial_atoms(drawn: Tensor, count: int, random: torch.Generator) -> Tensor:
    """Unit atoms from pieces. A little noise parts equal ones, and makes up any shortfall."""
    noise = torch.randn(count, *drawn.shape[1:], generator=random, device="cpu")
    atoms = _JITTER * unit_atoms(noise).to(drawn)
    atoms[: len(drawn)] += unit_atoms(drawn)
    return unit_atoms(atoms)


def is_dead(energies: Tensor) -> Tensor:
    """Which atoms are all but unused, by the Σ|z|² of their codes."""
    return energies <= _IDLE * energies.quantile(0.5)


def replacement_atoms(
    atoms: Tensor,
    energies: Tensor,
    candidates: Tensor,
    threshold: float,
    stride: Sequence[int],
    *,
    one_sided: bool,
) -> tuple[Tensor, Tensor]:
    """The indices of wasted atoms, and unit atoms for them, made from pieces of the residual.

    An idle or repeated atom goes for any candidate that passes the ``threshold``. One that only
    resembles a busier atom, with correlation c, is worth about ``energy · (1 − c²)``, and goes for
    a candidate that gains more. So ``energies`` must cover the signals that ``candidates`` are of.
    """
    alike = max_correlations(atoms, energies, stride, one_sided=one_sided)
    is_worthless = is_dead(energies) | (alike > _REPEATED)
    worths = torch.where(is_worthless, -1.0, energies * (1 - alike.square()))
    suspects = (is_worthless | (alike > _SUSPECT)).nonzero()[:, 0]
    fresh, gains = _greedy_atoms(candidates, len(suspects), threshold, one_sided)
    suspects = suspects[worths[suspects].argsort(stable=True)][: len(fresh)]
    gains, order = gains.sort(descending=True, stable=True)
    pays = gains > worths[suspects]
    return suspects[pays], fresh[order[pays]]


def max_correlations(
    atoms: Tensor, energies: Tensor, stride: Sequence[int], *, one_sided: bool
) -> Tensor:
    """Each atom's largest correlation with a busier one, at any shift and sign a code can undo."""
    order = energies.argsort(descending=True, stable=True)
    return _likeness_to_earlier(unit_atoms(atoms[order]), stride, one_sided)[order.argsort()]


def _greedy_atoms(
    candidates: Tensor, most: int, threshold: float, one_sided: bool
) -> tuple[Tensor, Tensor]:
    """Up to ``most`` unit atoms: each is the largest candidate, less what earlier ones explain.

    With each comes what it takes off the objective of the other candidates.
    """
    left = candidates.flatten(1).clone()
    atoms, gains = [left[:0]], [left.real.new_zeros(0)]
    for _ in range(most if len(left) else 0):
        energy, row = squared_norm(left).max(0)
        if energy.sqrt() <= threshold:  # such an atom would be unused too
            break
        atom = left[row] / energy.sqrt()
        weights = left @ atom.conj()
        codes = ((weights.real if one_sided else weights.abs()) - threshold).relu()
        left -= (weights * (codes > 0))[:, None] * atom
        codes[row] = 0  # any outlier explains itself
        atoms.append(atom[None])
        gains.append(codes.square().sum()[None] / 2)
    return torch.cat(atoms).unflatten(1, candidates.shape[1:]), torch.cat(gains)


def _peaks(energy: Tensor, kernel: Sequence[int]) -> Tensor:
    """The energy of the patch at each place, or zero where one nearby has more."""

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


def _likeness_to_earlier(atoms: Tensor, stride: Sequence[int], one_sided: bool) -> Tensor:
    """Each atom's largest correlation with one before it, a block of atoms at a time."""
    pairs = zip(atoms.shape[2:], stride, strict=True)
    room = [2 * (taps + -taps % step) for taps, step in pairs]
    is_real, fft = not atoms.is_complex(), torch.fft
    forward, backward = (fft.rfftn, fft.irfftn) if is_real else (fft.fftn, fft.ifftn)
    values = forward(atoms, room) if stride else atoms
    shifts = [slice(None, None, step) for step in stride]
    rows = max(_CORRELATIONS_AT_ONCE // values[:, 0].numel(), 1)
    largest = atoms.real.new_empty(len(atoms))
    for start in range(0, len(atoms), rows):
        block, earlier = values[start : start + rows], values[: start + rows]
        if stride:
            spectra = torch.einsum("ac...,bc...->ab...", block, earlier.conj())
            correlations = backward(spectra, room)[(..., *shifts)].flatten(2)
        else:
            correlations = (block @ earlier.mH)[..., None]
        sizes = correlations.real if one_sided else correlations.abs()
        largest[start : start + rows] = sizes.amax(2).tril(start - 1).amax(1)
    return largest
