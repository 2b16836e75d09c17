"""Merging the neighbouring nonzeros of a code into events."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deepadmm.recordings.coding import Nonzeros
from deepadmm.recordings.waveforms import cross_correlations, envelope_overlaps, peak_offsets

# Nonzeros belong to one event if the envelopes of their atoms overlap by at least this much.
SAME_EVENT = 0.6


class Events(NamedTuple):
    """Event n is ``amplitudes[n]`` times an atom, whose largest deflection is at ``samples[n]``."""

    samples: np.ndarray
    atoms: np.ndarray
    amplitudes: np.ndarray

    def select(self, index: np.ndarray) -> "Events":
        return Events(*(values[index] for values in self))


def merge_nonzeros(code: Nonzeros, atoms: np.ndarray, thresholds: np.ndarray) -> Events:
    """Return the events of an ℓ1 code for unit atoms (atoms, channels, taps), in order of time.

    The largest nonzero collects those that overlap it, and so on. Each group is described by the
    atom and the position that match its waveform best. The amplitude is that correlation plus
    the atom's threshold, which undoes the shrinkage. A small group in the tail of a large one only
    corrects the shape of that event, and is dropped.
    """
    overlaps = envelope_overlaps(atoms)
    groups = _groups(code, cross_correlations(atoms), overlaps)
    sizes = np.abs(groups.values) + thresholds[groups.atoms]
    is_kept = np.ones(len(sizes), bool)
    taps = atoms.shape[2]
    firsts, lasts = _neighbours(groups.positions, taps)
    for index in np.argsort(-sizes, kind="stable"):
        if is_kept[index]:
            near = slice(firsts[index], lasts[index])
            lags = groups.positions[near] - groups.positions[index]
            overlap = overlaps[groups.atoms[index], groups.atoms[near], taps + lags]
            is_apart = (overlap < SAME_EVENT) & (sizes[near] > sizes[index] * overlap)
            is_kept[near] &= is_apart
            is_kept[index] = True
    samples = groups.positions + peak_offsets(atoms)[groups.atoms]
    events = Events(samples, groups.atoms, np.sign(groups.values) * sizes).select(is_kept)
    return events.select(np.argsort(events.samples, kind="stable"))


def _groups(code: Nonzeros, correlations: np.ndarray, overlaps: np.ndarray) -> Nonzeros:
    """Replace each group of overlapping nonzeros by the one that is most like their sum."""
    taps = correlations.shape[2] // 2
    # ``shifted[b, n]`` holds the correlations of atom b with every atom at successive positions.
    padded = np.pad(correlations, ((0, 0), (0, 0), (taps, taps)))
    shifted = sliding_window_view(padded, taps, axis=2).transpose(0, 2, 1, 3)
    firsts, lasts = _neighbours(code.positions, taps)
    middle = 2 * taps - taps // 2
    is_free, found = np.ones(len(code.values), bool), []
    for seed in np.argsort(-np.abs(code.values), kind="stable"):
        if not is_free[seed]:
            continue
        near = np.arange(firsts[seed], lasts[seed])
        lags = code.positions[near] - code.positions[seed]
        overlap = overlaps[code.atoms[seed], code.atoms[near], taps + lags]
        is_own = is_free[near] & (overlap >= SAME_EVENT)
        own, lags = near[is_own], lags[is_own]
        is_free[own] = False
        matches = np.einsum("n,nat->at", code.values[own], shifted[code.atoms[own], middle - lags])
        atom, place = divmod(int((np.sign(code.values[seed]) * matches).argmax()), taps)
        found.append((code.positions[seed] + place - taps // 2, atom, matches[atom, place]))
    positions, atoms, values = np.array(sorted(found), float).reshape(-1, 3).T
    return Nonzeros(positions.astype(int), atoms.astype(int), values)


def _neighbours(positions: np.ndarray, taps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of the entries that are less than ``taps`` from each sorted position."""
    firsts = positions.searchsorted(positions - taps, "right")
    return firsts, positions.searchsorted(positions + taps)
