"""Atoms start from the data. Unused and repeated ones restart from what is unexplained."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.data.degradations import Batch, Degradation
from deepadmm.dictionaries.base import StoredDictionary
from deepadmm.dictionaries.seeding import duplicates, first_atoms, greedy_atoms, pieces
from deepadmm.network import ADMMNet
from deepadmm.solver.tensors import squared_modulus, squared_norm

# An atom is unused once this many samples or positions for each atom have passed it by.
_CHANCES_PER_ATOM = 200
_CANDIDATES_PER_ATOM = 32


@torch.no_grad()
def start_from_data(
    network: ADMMNet, layers: Sequence[int], batches: Sequence[Batch], degradation: Degradation
) -> None:
    """Make the atoms of those ``layers`` pieces of the signals, or of the codes below."""
    random = torch.Generator().manual_seed(int(torch.randint(2**62, ())))
    for index in layers:
        atoms = network.dictionaries[index].atoms()
        states = (
            network.unrolled_state(b["observed"], degradation.measurement(b)) for b in batches
        )
        signals = torch.cat([(state.signal, *state.codes)[index] for state in states])
        drawn = first_atoms(signals, atoms.shape[2:], len(atoms), random)
        _replace(network, index, slice(None), drawn.to(atoms.dtype))


@torch.no_grad()
def revive(network: ADMMNet, batches: Iterable[Batch], degradation: Degradation) -> list[float]:
    """Replace unused and repeated atoms, reading only as many ``batches`` as it takes to tell.

    Returns, for each layer, the threshold above which no atom could serve any of those signals:
    infinity if some atom is in use.
    """
    stage: Any = network.stages[-1]
    layers = list(map(_Usage, network.dictionaries, stage.z_updates))
    for batch in batches:
        state = network.unrolled_state(batch["observed"], degradation.measurement(batch))
        for layer, signal, code in zip(
            layers, (state.signal, *state.codes), state.codes, strict=False
        ):
            layer.observe(signal, code)
        if all(layer.is_settled for layer in layers):
            break

    limits = []
    for index, layer in enumerate(layers):
        wasted = layer.wasted().nonzero()[:, 0]
        limits.append(math.inf)
        if not len(wasted):
            continue
        candidates = torch.cat(layer.candidates) * stage.mu()[index]
        if not layer.used.any():
            limits[-1] = float(squared_norm(candidates).max().sqrt())
        atoms = greedy_atoms(candidates, len(wasted), least_threshold(network, index))
        _replace(network, index, wasted[: len(atoms)], atoms)
    return limits


def _replace(network: ADMMNet, layer: int, which: Tensor | slice, atoms: Tensor) -> None:
    stages: list[Any] = list(network.stages)
    for dictionary in {stage.x_updates[layer].dictionary for stage in stages}:
        dictionary.atoms()[which] = atoms


def least_threshold(network: ADMMNet, layer: int) -> float:
    """Zero for a z-update that does not tell."""
    stage: Any = network.stages[-1]
    threshold = getattr(stage.z_updates[layer], "threshold", 0.0)
    return float(torch.as_tensor(threshold() if callable(threshold) else threshold).detach().min())


class _Usage:
    """Which of a layer's atoms are used, and pieces of its residual in the shape of an atom."""

    def __init__(self, dictionary: Any, z_update: Any) -> None:
        self.dictionary: StoredDictionary = dictionary
        self.one_sided = getattr(z_update, "shrinkage", None) == "relu"
        atoms = dictionary.atoms()
        self.energies = torch.zeros(len(atoms), dtype=torch.float64, device="cpu")
        self.candidates: list[Tensor] = []
        self._chances, self._random = 0, torch.Generator().manual_seed(0)

    @property
    def used(self) -> Tensor:
        return self.energies > 0

    @property
    def is_settled(self) -> bool:
        return bool(self.used.all()) or self._chances >= _CHANCES_PER_ATOM * len(self.used)

    def observe(self, signal: Tensor, code: Tensor) -> None:
        self.energies += squared_modulus(code).transpose(0, 1).flatten(1).sum(1).cpu()
        self._chances += code[:, 0].numel()
        wanted, kernel = _CANDIDATES_PER_ATOM * len(self.used), self.dictionary.atoms().shape[2:]
        fit = self.dictionary(code)
        drawn = pieces(signal.reshape(fit.shape) - fit, kernel, wanted, self._random)
        pool = torch.cat([*self.candidates, drawn])
        self.candidates = [pool[squared_norm(pool).topk(min(wanted, len(pool))).indices]]

    def wasted(self) -> Tensor:
        atoms, stride = self.dictionary.atoms().cpu(), getattr(self.dictionary, "stride", ())
        return ~self.used | duplicates(atoms, self.energies, stride, one_sided=self.one_sided)
