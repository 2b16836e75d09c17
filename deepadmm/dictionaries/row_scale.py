"""The centre and typical size of some rows, which a few rows of huge norm cannot distort."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries.initialisation import unit_atoms

# A row is an outlier if it is further from the centre than this many typical distances.
_OUTLIER = 4.0
# An outlier is shrunk to no less than this many.
_SMALLEST = 0.25


class RowScale(NamedTuple):
    """The rows' ``centre``, (features,), and their typical ``distance`` from it."""

    centre: Tensor
    distance: float

    @classmethod
    def of(cls, rows: Tensor, *, centre: bool) -> "RowScale":
        """Measure (rows, features). Without ``centre``, the distances are taken from zero."""
        peak = float(rows.abs().max()) or 1.0
        rows = rows.double() / peak
        middle = rows.median(0).values if centre else rows.new_zeros(rows.shape[1])
        is_counted = (rows != middle).any(1)  # Padding may be most of the rows.
        # The first pass moves from the median, which no outlier can drag, toward the mean.
        for _ in range(2):
            typical = _typical(torch.linalg.vector_norm(rows - middle, dim=1)[is_counted])
            if centre:
                factors = outlier_factors(rows - middle, typical)
                middle = middle + factors @ (rows - middle) / factors.sum()
        return cls(middle * peak, typical * peak)


def _typical(distances: Tensor) -> float:
    """Return the median, or more if that would make over a tenth of the rows outliers."""
    if not distances.any():
        return 1.0
    high = distances.kthvalue(max(len(distances) * 9 // 10, 1)).values
    return max(float(distances.median()), float(high) / _OUTLIER) or float(distances.max())


def outlier_factors(centred: Tensor, distance: float) -> Tensor:
    """Return (rows,) factors that shrink the outliers. The others are 1.

    The further out a row is, the smaller it becomes. It stays large enough for many such rows with
    one direction to get an atom.
    """
    norms = torch.linalg.vector_norm(centred / distance, dim=1)
    shrunk = (_OUTLIER**2 / norms).clamp_min(_SMALLEST)
    return torch.where(norms > _OUTLIER, shrunk / norms, 1.0)


def atoms_near(rows: Tensor, count: int, random: torch.Generator | None = None) -> Tensor:
    """Return ``count`` unit atoms, each halfway between a row and a random direction.

    Rows share their strongest directions, so the rows alone would be near duplicates.
    """
    noise = torch.randn(count, rows.shape[1], generator=random, device="cpu")
    atoms = unit_atoms(noise).to(rows)
    atoms[: len(rows)] += unit_atoms(rows[:count])
    # With one feature, the two directions can cancel.
    return unit_atoms(torch.where(atoms.any(1, keepdim=True), atoms, noise.to(rows)))
