"""After learning: merging, dropping and centring atoms, and choosing the smallest event of each."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from deepadmm.recordings.events import SAME_EVENT
from deepadmm.recordings.excerpts import Excerpts
from deepadmm.recordings.pursuit import Peaks, pursue
from deepadmm.recordings.waveforms import (
    centring_shifts,
    cross_correlations,
    delayed,
    envelope_overlaps,
    peak_heights,
    unit_norm,
)

# Above these correlations, at the best shift, atoms are merged, or reported as similar.
_COPY, _SIMILAR = 0.98, 0.95
# The correction for an atom's own noise assumes at most this ratio of noise to waveform energy.
_MAX_NOISE = 0.25
_OVERSAMPLING, _ABOVE_THRESHOLD = 4, 1.5
# An atom is a pair of events if two others explain this share of it, and the smaller that share.
_PAIR, _SECOND = 0.8, 0.1
_MAX_LOST_ENERGY = 0.05
# Gaussian noise may add this share of false events. A peak above this many deviations is real.
_FALSE_SHARE, _CLEAR = 0.005, 4.5
# An atom has learned only noise, unless its median event is this many times the noise's limit.
_STANDS_OUT = 1.2
# An event is at least these shares of this quantile of all the events, and of its atom's own.
_SHARE_OF_ALL, _SHARE_OF_OWN, _SMALL = 0.5, 0.4, 0.1


class Finished(NamedTuple):
    """Unit atoms, commonest first, and the least height of each one's events.

    ``changes`` says what became of the other atoms, and ``doubts`` what a user should check.
    """

    atoms: np.ndarray
    min_amplitudes: np.ndarray
    changes: list[str]
    doubts: list[str]


def finish(atoms: np.ndarray, threshold: float, excerpts: Excerpts) -> Finished:
    signal, known = excerpts.joined()
    atoms, learned = unit_norm(atoms), len(atoms)
    atoms = _merged(atoms, pursue(signal, known, atoms, threshold))
    distinct = len(atoms)
    atoms = atoms[[index for index in range(distinct) if not _is_pair(atoms[: index + 1])]]
    single, atoms = len(atoms), _centred(atoms)

    # Subtracting peaks down to the threshold would take noise with them, and understate it.
    peaks = pursue(signal, known, atoms, _ABOVE_THRESHOLD * threshold)
    least, counts = _least_sizes(peaks, _noise_limits(atoms, peaks, excerpts.span))
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts) or single]
    atoms, least = atoms[order], least[order]
    removed = {
        "merged with a near copy": learned - distinct,
        "dropped as the sum of two events": distinct - single,
        "dropped for having no events above the noise": single - len(atoms),
    }
    changes = [f"{n} of the {learned} atoms {why}" for why, n in removed.items() if n]
    doubts = _doubts(atoms) if counts.any() else ["no waveform stands out from the noise"]
    return Finished(atoms, least * peak_heights(atoms), changes, doubts)


def _merged(atoms: np.ndarray, peaks: Peaks) -> np.ndarray:
    """Replace near copies by their aligned mean, and put the most used atoms first.

    An atom of few events is noisy, which lowers its correlations. They are corrected for that.
    """
    counts = np.bincount(peaks.atoms, minlength=len(atoms))
    energies = np.bincount(peaks.atoms, peaks.sizes**2, len(atoms)) + np.finfo(float).tiny
    while True:
        order = np.argsort(-counts, kind="stable")
        atoms, counts, energies = atoms[order], counts[order], energies[order]
        correlations = cross_correlations(atoms, _OVERSAMPLING)
        noise = np.minimum(peaks.noise_energy, _MAX_NOISE * energies) / energies
        best = np.triu(correlations.max(2) * np.sqrt(np.outer(1 + noise, 1 + noise)), 1)
        if best.max() <= _COPY:
            return atoms
        kept, copy = np.unravel_index(best.argmax(), best.shape)
        lag = correlations[kept, copy].argmax() / _OVERSAMPLING - atoms.shape[2]
        counts[kept], energies[kept] = counts[kept] + counts[copy], energies[kept] + energies[copy]
        atoms[kept] += energies[copy] / energies[kept] * (delayed(atoms[copy], lag) - atoms[kept])
        atoms, counts, energies = (np.delete(x, copy, 0) for x in (atoms, counts, energies))
        atoms = unit_norm(atoms)


def _is_pair(atoms: np.ndarray) -> bool:
    """Return whether the last atom is two separate events of the others, which it would hide."""
    if len(atoms) == 1:
        return False
    rest, taps, parts = atoms[-1], atoms.shape[2], []
    for _ in range(2):
        correlations = cross_correlations(np.concatenate([atoms[:-1], rest[None]]))[-1, :-1]
        atom, place = divmod(int(correlations.argmax()), 2 * taps)
        parts.append(correlations.max() * delayed(atoms[atom], place - taps))
        rest = rest - parts[-1]
    is_apart = envelope_overlaps(np.stack(parts))[0, 1, taps] < SAME_EVENT
    return is_apart and np.square(rest).sum() < 1 - _PAIR and np.square(parts[1]).sum() > _SECOND


def _centred(atoms: np.ndarray) -> np.ndarray:
    """Move each atom's centroid to the middle, unless that would cut off part of its waveform."""
    pairs = zip(atoms, centring_shifts(atoms), strict=True)
    moved = np.stack([delayed(atom, shift) for atom, shift in pairs])
    loses_little = np.square(moved).sum((1, 2), keepdims=True) > 1 - _MAX_LOST_ENERGY
    return unit_norm(np.where(loses_little, moved, atoms))


def _noise_limits(atoms: np.ndarray, peaks: Peaks, span: float) -> np.ndarray:
    """Return the correlation with each atom that noise rarely exceeds.

    By Rice's formula, noise exceeds u standard deviations ``ν exp(−u² / 2)`` times a sample, where
    ν is the atom's RMS frequency. So the rarer the events, the higher the level has to be.
    """
    clear = peaks.sizes[peaks.sizes > _CLEAR * peaks.noise[peaks.atoms]]
    frequencies = np.linalg.norm(np.diff(atoms), axis=(1, 2)) / (2 * np.pi)
    chances = frequencies * span / (_FALSE_SHARE * max(len(clear), 1))
    return peaks.noise * np.sqrt(2 * np.log(chances.clip(1)))


def _least_sizes(peaks: Peaks, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each atom's least correlation for an event, and its count, which is 0 for noise."""
    is_event = peaks.sizes > limits[peaks.atoms]
    least, counts = limits.copy(), np.zeros(len(limits), int)
    for atom, limit in enumerate(limits):
        sizes = peaks.sizes[is_event & (peaks.atoms == atom)]
        if not len(sizes):
            continue
        # An atom is about the mean of its events, so it has learned this much of each one's noise.
        if np.median(sizes) ** 2 - peaks.noise_energy / len(sizes) <= (_STANDS_OUT * limit) ** 2:
            least[atom] = _STANDS_OUT * sizes.max()
        else:
            of_all = _SHARE_OF_ALL * np.quantile(peaks.sizes[is_event], _SMALL)
            of_own = _SHARE_OF_OWN * np.quantile(sizes, _SMALL)
            least[atom], counts[atom] = max(limit, of_all, of_own), len(sizes)
    return least, counts


def _doubts(atoms: np.ndarray) -> list[str]:
    correlations = cross_correlations(atoms, _OVERSAMPLING).max(2)
    pairs = [
        f"{a} and {b} ({correlations[a, b]:.2f})"
        for a, b in combinations(range(len(atoms)), 2)
        if correlations[a, b] > _SIMILAR
    ]
    similar = f"similar atoms, which may share one kind of event: {', '.join(pairs)}"
    return [similar] * bool(pairs) + [
        f"atom {index} could not be centred; it may be longer than the kernel, or hold two events"
        for index in np.flatnonzero(np.abs(centring_shifts(atoms)) > atoms.shape[2] / 10)
    ]
