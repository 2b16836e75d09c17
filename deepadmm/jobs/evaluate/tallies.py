"""Sums over a stream of rows and their codes, in memory that does not grow with the rows."""

import functools
import math
from typing import NamedTuple

import numpy as np

from deepadmm.reports.codes.scores import Outliers

_BANDS_PER_OCTAVE = 4
# A norm is huge from ten bands above the median's band, which is 4.8 to 5.7 times the median.
_BANDS_TO_HUGE = 10
_MOST_OUTLIERS = 0.1  # as a share of the rows
_DOMINANT_SHARE = 0.25  # of the variance or of the error


class Moments(NamedTuple):
    """The mean of some rows, their ``variance = Σ‖x − mean‖²``, and ``error = Σ‖x − x̂‖²``."""

    rows: int
    mean: np.ndarray
    variance: float
    error: float

    @classmethod
    def of(cls, rows: np.ndarray, errors: np.ndarray) -> "Moments":
        shifted = rows - rows[0]  # equal rows then have a variance of exactly zero
        offset = shifted.mean(0)
        shifted -= offset
        return cls(len(rows), rows[0] + offset, _energy(shifted), float(errors.sum()))

    def joined(self, other: "Moments") -> "Moments":
        """Combine by Chan's formula, which never subtracts two large sums."""
        rows, step = self.rows + other.rows, other.mean - self.mean
        between = _energy(step) * self.rows * other.rows / rows
        mean = self.mean + step * (other.rows / rows)
        return Moments(
            rows, mean, self.variance + other.variance + between, self.error + other.error
        )

    def fvu(self) -> float:
        return self.error / self.variance if self.variance else math.nan


class VarianceTally:
    """The sums of the FVU, kept apart for each band of row norms.

    The bands let one pass find the rows with huge norms afterwards, and the exact FVU without
    them. Norms are measured from ``centre``.
    """

    def __init__(self, centre: np.ndarray | float) -> None:
        self._centre = centre
        self._bands: dict[int, Moments] = {}

    def add(self, rows: np.ndarray, fits: np.ndarray) -> None:
        """Add rows (batch, features) and their reconstructions."""
        rows = rows.astype(np.promote_types(rows.dtype, np.float64))
        errors = np.linalg.norm(rows - fits, axis=1) ** 2
        norms = np.linalg.norm(rows - self._centre, axis=1).clip(min=np.finfo(float).tiny)
        bands = np.floor(_BANDS_PER_OCTAVE * np.log2(norms)).astype(int)
        for band in np.unique(bands).tolist():
            new = Moments.of(rows[bands == band], errors[bands == band])
            self._bands[band] = self._bands[band].joined(new) if band in self._bands else new

    def total(self) -> Moments:
        return self._joined(sorted(self._bands))

    def outliers(self) -> Outliers | None:
        """Describe the rows with huge norms, if they are few and hold much of either sum."""
        bands, total = np.array(sorted(self._bands)), self.total()
        below = np.cumsum([self._bands[band].rows for band in bands])
        is_huge = bands >= bands[np.searchsorted(below, total.rows / 2)] + _BANDS_TO_HUGE
        if not is_huge.any():
            return None
        huge, rest = self._joined(bands[is_huge].tolist()), self._joined(bands[~is_huge].tolist())
        if huge.rows > _MOST_OUTLIERS * total.rows or not rest.variance:
            return None
        variance = (huge.variance + huge.rows * _energy(huge.mean - total.mean)) / total.variance
        error = huge.error / total.error if total.error else 0.0
        if max(variance, error) < _DOMINANT_SHARE:
            return None
        norm = 2 ** (int(bands[is_huge][0]) / _BANDS_PER_OCTAVE)
        return Outliers(huge.rows, norm, variance, error, rest.fvu())

    def _joined(self, bands: list[int]) -> Moments:
        return functools.reduce(Moments.joined, (self._bands[band] for band in bands))


class FiringTally:
    """How often each atom fires, and the ``top`` rows in which its code is largest."""

    def __init__(self, atoms: int, top: int, dtype: np.dtype) -> None:
        self.counts = np.zeros(atoms, np.int64)
        self.top_rows = np.full((atoms, top), -1, np.int64)
        self.top_codes = np.zeros((atoms, top), dtype)

    def add(self, rows: np.ndarray, atoms: np.ndarray, codes: np.ndarray) -> None:
        """Add the nonzero ``codes`` of later rows, in the order of the rows."""
        self.counts += np.bincount(atoms, minlength=len(self.counts))
        enters = np.abs(codes) > np.abs(self.top_codes[atoms, -1])
        changed, top = np.unique(atoms[enters]), self.top_rows.shape[1]
        atoms = np.concatenate([changed.repeat(top), atoms[enters]])
        rows = np.concatenate([self.top_rows[changed].ravel(), rows[enters]])
        codes = np.concatenate([self.top_codes[changed].ravel(), codes[enters]])
        order = np.lexsort((-np.abs(codes), atoms))  # it is stable, so an earlier row wins a tie
        best = order[np.searchsorted(atoms[order], changed)[:, None] + np.arange(top)]
        self.top_rows[changed], self.top_codes[changed] = rows[best], codes[best]


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
