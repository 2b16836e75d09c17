"""Measuring, centring and comparing atoms of shape (atoms, channels, taps)."""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter1d


def cross_correlations(atoms: np.ndarray, oversampling: int = 1) -> np.ndarray:
    """Return G (atoms, atoms, 2 taps): ``G[a, b, taps + n]`` is ⟨a, b delayed by n samples⟩."""
    size = 2 * atoms.shape[2]
    spectra = rfft(atoms, size)
    products = np.einsum("acf,bcf->abf", spectra, spectra.conj())
    return oversampling * np.fft.fftshift(irfft(products, oversampling * size), 2)


def centring_shifts(atoms: np.ndarray) -> np.ndarray:
    """Return the delay of each atom that brings the centroid of its energy to the middle."""
    energy, taps = np.square(atoms).sum(1), atoms.shape[2]
    return np.rint(energy @ ((taps - 1) / 2 - np.arange(taps)) / energy.sum(1)).astype(int)


def peak_offsets(atoms: np.ndarray) -> np.ndarray:
    """Return where each atom has its largest deflection, in samples after its code's position."""
    return np.square(atoms).sum(1).argmax(1) - (atoms.shape[2] - 1) // 2


def peak_heights(atoms: np.ndarray) -> np.ndarray:
    return np.abs(atoms).max((1, 2))


def envelope_overlaps(atoms: np.ndarray) -> np.ndarray:
    """Return ``cross_correlations`` of the atoms' unit envelopes, which lie between 0 and 1."""
    power = uniform_filter1d(np.square(atoms).sum(1), atoms.shape[2] // 16 | 1, mode="constant")
    return cross_correlations(unit_norm(np.sqrt(power.clip(0))[:, None]))


def unit_norm(atoms: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    return atoms / np.where(norms > 0, norms, 1)


def delayed(atom: np.ndarray, samples: float) -> np.ndarray:
    """Delay (channels, taps) by any fraction of a sample. What leaves the window is lost."""
    taps = atom.shape[1]
    phases = np.exp(-1j * np.pi * samples * np.arange(taps + 1) / taps)
    return irfft(rfft(atom, 2 * taps) * phases)[:, :taps]
