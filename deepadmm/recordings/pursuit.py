"""A quick matching pursuit, which measures the sizes of a signal's events and of its noise."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import oaconvolve

_PASSES = 3
_MEDIAN_DEVIATION = 0.6745


class Peaks(NamedTuple):
    """The best atom and its correlation at each separate peak, and each atom's level of noise.

    ``noise_energy`` is the mean squared norm of the residual in one kernel.
    """

    atoms: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray
    noise_energy: float


def pursue(signal: np.ndarray, known: np.ndarray, atoms: np.ndarray, least: float) -> Peaks:
    """Subtract the events above ``least`` from (channels, time), and measure what is left.

    The noise of a unit atom is the standard deviation of its correlation with that residual. The
    signal itself would overstate it where events are dense.
    """
    taps = atoms.shape[2]
    residual, passes = np.pad(signal, ((0, 0), ((taps - 1) // 2, taps // 2))), []
    for _ in range(_PASSES):
        correlations = _correlations(residual, atoms)
        sizes = correlations.max(0)
        places = np.flatnonzero((sizes == maximum_filter1d(sizes, taps | 1)) & (sizes > least))
        passes.append((correlations[:, places].argmax(0), sizes[places]))
        for place, atom, size in zip(places, *passes[-1], strict=True):
            residual[:, place : place + taps] -= size * atoms[atom]
    noise = np.median(np.abs(_correlations(residual, atoms)[:, known]), 1) / _MEDIAN_DEVIATION
    return Peaks(*passes[0], noise, taps * float(np.square(residual).sum() / known.sum()))


def _correlations(signal: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    return np.stack([oaconvolve(signal, atom[:, ::-1], "valid", axes=1).sum(0) for atom in atoms])
