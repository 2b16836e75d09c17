"""Atoms that no code uses get no gradient, so they restart from what the others fail to explain."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from deepadmm.data.degradations import Batch, Degradation
from deepadmm.dictionaries.base import StoredDictionary
from deepadmm.dictionaries.seeding import greedy_atoms
from deepadmm.network import ADMMNet
from deepadmm.solver.tensors import squared_norm

# An atom is unused once this many samples or positions for each atom have passed it by.
_CHANCES_PER_ATOM = 200
_CANDIDATES_PER_ATOM = 32


@torch.no_grad()
def revive(network: ADMMNet, batches: Iterable[Batch], degradation: Degradation) -> list[float]:
    """Replace unused atoms, reading only as many ``batches`` as it takes to tell.

    Returns, for each layer, the threshold above which no atom could serve any of those signals:
    infinity if some atom is in use.
    """
    layers = [_Usage(dictionary) for dictionary in network.dictionaries]
    for batch in batches:
        state = network.unrolled_state(batch["observed"], degradation.measurement(batch))
        for layer, signal, code in zip(
            layers, (state.signal, *state.codes), state.codes, strict=False
        ):
            layer.observe(signal, code)
        if all(layer.is_settled for layer in layers):
            break

    stages: list[Any] = list(network.stages)
    limits = []
    for index, layer in enumerate(layers):
        unused = (~layer.used).nonzero()[:, 0]
        limits.append(math.inf)
        if not len(unused):
            continue
        candidates = torch.cat(layer.candidates) * stages[-1].mu()[index]
        if not layer.used.any():
            limits[-1] = float(squared_norm(candidates).max().sqrt())
        atoms = greedy_atoms(candidates, len(unused), least_threshold(network, index))
        for dictionary in {stage.x_updates[index].dictionary for stage in stages}:
            dictionary.atoms()[unused[: len(atoms)]] = atoms
    return limits


def least_threshold(network: ADMMNet, layer: int) -> float:
    """Zero for a z-update that does not tell."""
    stage: Any = network.stages[-1]
    threshold = getattr(stage.z_updates[layer], "threshold", 0.0)
    return float(torch.as_tensor(threshold() if callable(threshold) else threshold).detach().min())


class _Usage:
    """Which of a layer's atoms are used, and pieces of its residual in the shape of an atom."""

    def __init__(self, dictionary: Any) -> None:
        self.dictionary: StoredDictionary = dictionary
        atoms = dictionary.atoms()
        self.used = torch.zeros(len(atoms), dtype=torch.bool, device=atoms.device)
        self.candidates: list[Tensor] = []
        self._chances, self._random = 0, torch.Generator().manual_seed(0)

    @property
    def is_settled(self) -> bool:
        return bool(self.used.all()) or self._chances >= _CHANCES_PER_ATOM * len(self.used)

    def observe(self, signal: Tensor, code: Tensor) -> None:
        self.used |= (code != 0).transpose(0, 1).flatten(1).any(1)
        self._chances += code[:, 0].numel()
        wanted = _CANDIDATES_PER_ATOM * len(self.used)
        if not self.used.all():
            fit = self.dictionary(code)
            pieces = self._pieces(signal.reshape(fit.shape) - fit, wanted)
            pool = torch.cat([*self.candidates, pieces])
            self.candidates = [pool[squared_norm(pool).topk(min(wanted, len(pool))).indices]]

    def _pieces(self, residual: Tensor, count: int) -> Tensor:
        """Whole samples for a matrix, and for filters ``count`` patches from random places."""
        kernel = self.dictionary.atoms().shape[2:]
        if not kernel:
            return residual
        places = [torch.randint(len(residual), (count, *[1] * len(kernel)), generator=self._random)]
        for axis, (taps, size) in enumerate(zip(kernel, residual.shape[2:], strict=True)):
            span = torch.randint(size, (count, 1), generator=self._random) + torch.arange(taps)
            shape = [taps if other == axis else 1 for other in range(len(kernel))]
            places.append(span.reshape(count, *shape) % size)
        return residual.movedim(1, -1)[tuple(places)].movedim(-1, 1)
