"""The first mean and atoms of a ``TopKNet`` in training, and the replacement of its dead atoms.

A few rows may have huge norms, as a transformer's first position has. Such an outlier counts only
as much as a typical row, and no atom is drawn from it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries.initialisation import (
    initial_atoms,
    is_useless,
    max_correlations,
    unit_atoms,
)
from deepadmm.network import TopKNet
from deepadmm.training.datamodule import Signals
from deepadmm.training.objectives.built_in import outlier_factors
from deepadmm.utils.tensors import squared_norm

_ROWS_FOR_SCALE = 4096
# An atom is judged on enough rows for the average atom to be used this many times.
_USES_FOR_DEAD = 200
_MAX_BATCHES = 1024


class RowScale(NamedTuple):
    """The rows' ``mean``, their median ``distance`` from it, and an entry's ``spread``."""

    mean: Tensor
    distance: float
    spread: float

    @classmethod
    def of(cls, network: TopKNet, data: Signals) -> "RowScale":
        """Measure the first batches, which are the same on every rank and in a resumed run."""
        if data.degradation.measurement(data.batch(0)) is not None:
            raise ValueError("model.algorithm=topk takes no data.degradation.measurement")
        rows = torch.cat(list(_rows(data, 0, _ROWS_FOR_SCALE))).double()
        centre = rows.new_zeros(rows.shape[1]) if network.mean is None else rows.median(0).values
        # The first pass moves from the median, which no outlier can drag, to the mean.
        for _ in range(2):
            distances = (rows - centre).norm(dim=1)
            typical = float(distances[distances > 0].median()) if distances.any() else 1.0
            factors = outlier_factors(rows - centre, typical)
            if network.mean is not None:
                centre = factors @ rows / factors.sum()
        return cls(centre, typical, typical / math.sqrt(rows.shape[1]))


@torch.no_grad()
def start_from_rows(network: TopKNet, data: Signals, scale: RowScale, *, draws: bool) -> None:
    """Set the mean. With ``draws``, set each atom halfway between a row and a random direction."""
    if network.mean is not None:
        network.mean.copy_(scale.mean)
    if draws:
        atoms = network.dictionaries[0].atoms()
        rows = _centred(network, torch.cat(list(_rows(data, 0, len(atoms)))))
        rows = rows[outlier_factors(rows, scale.distance) == 1][: len(atoms)]
        # Rows share their strongest directions, so the rows alone would be near duplicates.
        drawn = unit_atoms(torch.randn(atoms.shape))
        drawn[: len(rows)] += unit_atoms(rows / scale.distance)
        atoms.copy_(unit_atoms(drawn))


@torch.no_grad()
def replace_unused_atoms(network: TopKNet, data: Signals, scale: RowScale, start: int) -> None:
    """Replace dead and duplicate atoms by the largest residuals, from batch ``start`` on."""
    atoms, coder = network.dictionaries[0].atoms(), network.freeze()
    energies, pool = atoms.new_zeros(len(atoms)), atoms[:0]
    random = torch.Generator().manual_seed(start)
    wanted, uses = _USES_FOR_DEAD * len(atoms), 0
    for rows in _rows(data, start, math.inf):
        rows = rows.to(atoms)
        codes = coder.encode_sparse(rows)
        factors = outlier_factors(_centred(network, rows), scale.distance)[:, None]
        sizes = codes.values * factors / scale.distance
        energies.index_add_(0, codes.indices.flatten(), sizes.square().flatten())
        if len(pool) < 2 * len(atoms):
            residuals = (rows - coder.decode(codes)) * (factors == 1) / scale.distance
            pool = torch.cat([pool, residuals])
        if (uses := uses + int(codes.values.count_nonzero())) >= wanted:
            break
    one_sided = network.config()["nonnegative"]
    correlations = max_correlations(atoms, energies, (), one_sided=one_sided)
    which = is_useless(energies, correlations).nonzero()[:, 0]
    largest = pool[squared_norm(pool).topk(min(len(which), len(pool))).indices]
    atoms[which] = initial_atoms(largest, len(which), random)


def require_nonzero_codes(network: TopKNet, data: Signals) -> None:
    with torch.no_grad():
        if network.encode_sparse(data.batch(0)["observed"]).values.any():
            return
    raise ValueError(
        "nothing can be learned: every code of the first batch is zero. Either the rows are all "
        "equal, or the threshold is too high. A threshold is in the signals' units: lower it in "
        "model.network.layers, where 0 turns it off."
    )


def _rows(data: Signals, start: int, count: float) -> Iterator[Tensor]:
    """Yield batches (rows, features) from number ``start`` on, until they hold ``count`` rows."""
    for number in range(start, start + math.ceil(min(count / data.batch_size, _MAX_BATCHES))):
        yield data.batch(number)["observed"].flatten(1)


def _centred(network: TopKNet, rows: Tensor) -> Tensor:
    return rows if network.mean is None else rows - network.mean
