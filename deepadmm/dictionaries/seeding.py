"""Atoms made from data: the first ones, and those that replace unused or repeated ones.

Atoms lie along axis 0. A matrix has an empty ``kernel`` and ``stride``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.solver.tensors import per_sample, squared_modulus, squared_norm

_DUPLICATE = 0.99
_JITTER = 0.01
_CORRELATIONS_AT_ONCE = 2**22


def unit_atoms(atoms: Tensor) -> Tensor:
    """A zero atom stays zero."""
    norms = torch.linalg.vector_norm(atoms.flatten(1), dim=1)
    return atoms / per_sample(norms.clamp_min(torch.finfo(norms.dtype).tiny), atoms)


def pieces(signals: Tensor, kernel: Sequence[int], count: int, random: torch.Generator) -> Tensor:
    """Up to ``count`` whole samples, or patches, drawn by the energy at their centres."""
    signals = signals if kernel else signals.flatten(1)
    energy = squared_modulus(signals).sum(1)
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


def first_atoms(
    signals: Tensor, kernel: Sequence[int], count: int, random: torch.Generator
) -> Tensor:
    """Unit pieces of the signals. A little noise parts equal ones, and makes up any shortfall."""
    drawn = unit_atoms(pieces(signals, kernel, count, random))
    noise = torch.randn(count, *drawn.shape[1:], generator=random, device="cpu")
    atoms = _JITTER * unit_atoms(noise).to(drawn)
    atoms[: len(drawn)] += drawn
    return unit_atoms(atoms)


def greedy_atoms(candidates: Tensor, most: int, threshold: float) -> Tensor:
    """Up to ``most`` unit atoms: each is the largest candidate, less what earlier ones explain."""
    left = candidates.flatten(1).clone()
    atoms = [left[:0]]
    for _ in range(most):
        energy, row = squared_norm(left).max(0)
        if energy.sqrt() <= threshold:  # such an atom would be unused too
            break
        atom = left[row] / energy.sqrt()
        weights = left @ atom.conj()
        left -= (weights * (weights.abs() > threshold))[:, None] * atom
        atoms.append(atom[None])
    return torch.cat(atoms).unflatten(1, candidates.shape[1:])


def duplicates(atoms: Tensor, usage: Tensor, stride: Sequence[int], *, one_sided: bool) -> Tensor:
    """Which atoms repeat one of more ``usage``, up to whatever shift and sign a code can undo."""
    order = usage.argsort(descending=True, stable=True)
    alike = _likeness(unit_atoms(atoms[order]), stride, one_sided) > _DUPLICATE
    return alike.tril(-1).any(1)[order.argsort()]


def _likeness(atoms: Tensor, stride: Sequence[int], one_sided: bool) -> Tensor:
    """(atoms, atoms): the largest correlation of each pair."""

    def size(correlations: Tensor) -> Tensor:
        return correlations.real if one_sided else correlations.abs()

    if not stride:
        return size(atoms @ atoms.mH)
    pairs = zip(atoms.shape[2:], stride, strict=True)
    room = [2 * (taps + -taps % step) for taps, step in pairs]
    is_real, fft = not atoms.is_complex(), torch.fft
    forward, backward = (fft.rfftn, fft.irfftn) if is_real else (fft.fftn, fft.ifftn)
    spectra, shifts = forward(atoms, room), [slice(None, None, step) for step in stride]
    rows = []
    for block in spectra.split(max(_CORRELATIONS_AT_ONCE // spectra[:, 0].numel(), 1)):
        correlations = backward(torch.einsum("ac...,bc...->ab...", block, spectra.conj()), room)
        rows.append(size(correlations[(..., *shifts)]).flatten(2).amax(2))
    return torch.cat(rows)
