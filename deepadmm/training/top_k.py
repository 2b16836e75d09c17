"""The first mean and atoms of a ``TopKNet`` in training, and the replacement of its dead atoms.

A few rows may have huge norms, as a transformer's first position has. Such an outlier is shrunk
before it counts, and no atom is drawn from it.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from deepadmm.dictionaries.initialisation import initial_atoms, is_useless, max_correlations
from deepadmm.dictionaries.row_scale import RowScale, atoms_near, outlier_factors
from deepadmm.network import TopKNet
from deepadmm.training.datamodule import Signals
from deepadmm.utils.tensors import squared_norm

_ROWS_FOR_SCALE = 4096
# An atom is judged on enough rows for the average atom to be used this many times.
_USES_FOR_DEAD = 200
_MAX_BATCHES = 1024


def measure_rows(network: TopKNet, data: Signals) -> RowScale:
    """Measure the first batches, which are the same on every rank and in a resumed run."""
    if data.degradation.measurement(data.batch(0)) is not None:
        raise ValueError("model.algorithm=topk takes no data.degradation.measurement")
    rows = torch.cat(list(_rows(data, 0, _ROWS_FOR_SCALE)))
    return RowScale.of(rows, centre=network.mean is not None)


@torch.no_grad()
def start_from_rows(network: TopKNet, data: Signals, scale: RowScale, *, draws: bool) -> None:
    """Set the mean. With ``draws``, set each atom halfway between a row and a random direction."""
    if network.mean is not None:
        network.mean.copy_(scale.centre)
    if draws:
        atoms = network.dictionaries[0].atoms()
        rows = _centred(network, torch.cat(list(_rows(data, 0, len(atoms)))))
        rows = rows[outlier_factors(rows, scale.distance) == 1]
        atoms.copy_(atoms_near(rows / scale.distance, len(atoms)))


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
