"""The first mean and atoms of a ``TopKNet`` in training, and the replacement of its dead atoms.

A few rows may have huge norms, as a transformer's first position has. Such an outlier is shrunk
before it counts, and no atom is drawn from it.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.dictionaries.initialisation import initial_atoms, is_useless, max_correlations
from deepadmm.dictionaries.row_scale import RowScale, atoms_near, outlier_factors
from deepadmm.network import TopKNet
from deepadmm.training.config.network import NetworkConfig
from deepadmm.training.datamodule import Signals
from deepadmm.training.network_hooks import NetworkHooks
from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.built_in import LearnDictionary
from deepadmm.training.scores import Scores, top_k_scores
from deepadmm.utils.tensors import squared_norm

_ROWS_FOR_SCALE = 4096
# An atom is judged on enough rows for the average atom to be used this many times.
_USES_FOR_DEAD = 200
_MAX_BATCHES = 1024


class TopKHooks(NetworkHooks):
    """It measures the first batches, which are the same on every rank and in a resumed run."""

    network: TopKNet

    def __init__(self, model: TopKNet, objective: Objective, data: Signals) -> None:
        super().__init__(model, objective, data)
        if data.degradation.measurement(data.batch(0)) is not None:
            raise ValueError("model.algorithm=topk takes no data.degradation.measurement")
        rows = torch.cat(list(_rows(data, 0, _ROWS_FOR_SCALE)))
        self.scale = RowScale.of(rows, centre=model.mean is not None)
        # The only scalars are the mean's, which are in the data's units.
        self.scalar_unit = self.scale.distance / rows.shape[1] ** 0.5
        if isinstance(objective, LearnDictionary):
            objective.typical_distance = self.scale.distance

    @torch.no_grad()
    def initialise(self, config: NetworkConfig) -> None:
        """Set the mean, and any random atoms halfway between a row and a random direction."""
        network, scale = self.network, self.scale
        if network.mean is not None:
            network.mean.copy_(scale.centre)
        if "dictionary" in network.learn and config.layers[0].init == "random":
            atoms = network.dictionaries[0].atoms()
            rows = _centred(network, torch.cat(list(_rows(self.data, 0, len(atoms)))))
            rows = rows[outlier_factors(rows, scale.distance) == 1]
            atoms.copy_(atoms_near(rows / scale.distance, len(atoms)))

    @torch.no_grad()
    def require_active_atoms(self) -> None:
        if self.network.encode_sparse(self.data.batch(0)["observed"]).values.any():
            return
        raise ValueError(
            "nothing can be learned: every code of the first batch is zero. Either the rows are "
            "all equal, or the threshold is too high. A threshold is in the signals' units: lower "
            "it in model.network.layers, where 0 turns it off."
        )

    @torch.no_grad()
    def replace_dead_atoms(self, step: int) -> None:
        """Replace dead and duplicate atoms by the largest residuals, from batch ``step`` on."""
        network, scale = self.network, self.scale
        atoms, coder = network.dictionaries[0].atoms(), network.freeze()
        energies, pool = atoms.new_zeros(len(atoms)), atoms[:0]
        random = torch.Generator().manual_seed(step)
        wanted, uses = _USES_FOR_DEAD * len(atoms), 0
        for rows in _rows(self.data, step, math.inf):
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

    def extra_scores(self, batch: Batch, output: Tensor, target: Tensor) -> Scores:
        weights = weights_in(batch, self.network)
        codes = self.network.encode_sparse(batch["observed"], weights=weights)
        return top_k_scores(codes, output, target)


def _rows(data: Signals, start: int, count: float) -> Iterator[Tensor]:
    """Yield batches (rows, features) from number ``start`` on, until they hold ``count`` rows."""
    for number in range(start, start + math.ceil(min(count / data.batch_size, _MAX_BATCHES))):
        yield data.batch(number)["observed"].flatten(1)


def _centred(network: TopKNet, rows: Tensor) -> Tensor:
    return rows if network.mean is None else rows - network.mean
