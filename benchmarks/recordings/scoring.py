"""Scoring detected events against reference times."""

import numpy as np


def matched_pairs(reference: np.ndarray, found: np.ndarray, window: int) -> np.ndarray:
    """Match sorted samples one to one, nearest first. Return pairs of indices, (pairs, 2)."""
    firsts, lasts = (
        found.searchsorted(reference - window),
        found.searchsorted(reference + window + 1),
    )
    candidates = [
        (abs(reference[i] - found[j]), i, j)
        for i, span in enumerate(zip(firsts, lasts, strict=True))
        for j in range(*span)
    ]
    pairs, taken = {}, set()
    for _, i, j in sorted(candidates):
        if i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return np.array(sorted(pairs.items()), int).reshape(-1, 2)


def purity(kinds: np.ndarray, atoms: np.ndarray) -> float:
    """Return the share of events whose kind is the commonest among the events of their atom."""
    largest = (np.unique(kinds[atoms == atom], return_counts=True)[1].max() for atom in set(atoms))
    return sum(largest) / max(len(kinds), 1)


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"
