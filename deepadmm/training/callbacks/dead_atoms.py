"""Atoms start from the data. Idle and repeated ones restart from what is left unexplained."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from deepadmm.data.degradations import Batch, Degradation
from deepadmm.data.weights import weights_in
from deepadmm.dictionaries.initialisation import (
    CANDIDATES_PER_ATOM,
    initial_atoms,
    is_dead,
    replacement_atoms,
    sample_patches,
)
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.layers import ADMMState
from deepadmm.layers.z_update import penalty_of
from deepadmm.network import ADMMNet
from deepadmm.utils.tensors import squared_modulus, squared_norm

# Samples or positions for each atom: to compare the atoms' use, and to call one idle.
_LEAST_CHANCES, _MOST_CHANCES = 8, 200
# The first atoms are drawn from signals that hold this many times their entries.
_CHOICE = 4


@torch.no_grad()
def start_from_data(
    network: ADMMNet, layer: int, batches: Iterable[Batch], degradation: Degradation
) -> None:
    """Make a layer's atoms pieces of the signals, or of the codes below it.

    Nothing in training would move a waveform that hangs over the end of its filter, so the pieces
    are framed. Some will be alike, which ``revive`` mends.
    """
    atoms, parts = network.dictionaries[layer].atoms(), []
    for _, state in _states(network, batches, degradation):
        parts.append(_detail(network, layer, (state.signal, *state.codes)[layer]))
        if sum(part.numel() for part in parts) >= _CHOICE * atoms.numel():
            break
    signals = torch.cat(parts)
    random = torch.Generator().manual_seed(int(torch.randint(2**62, ())))
    drawn = sample_patches(
        signals / _peak(signals), atoms.shape[2:], len(atoms), random, at_peaks=True
    )
    _assign(network, layer, slice(None), initial_atoms(drawn, len(atoms), random))


@torch.no_grad()
def revive(
    network: ADMMNet, depth: int, batches: Iterable[Batch], degradation: Degradation
) -> list[float]:
    """Replace wasted atoms in the first ``depth`` layers, from as few ``batches`` as can tell.

    Returns, for each layer, the threshold above which no atom could serve any of those signals:
    infinity if some atom is in use.
    """
    layers = [_Usage(network, index) for index in range(depth)]
    for batch, state in _states(network, batches, degradation):
        signals = state.signal, *state.codes
        for layer, signal, code in zip(layers, signals, state.codes, strict=False):
            layer.observe(signal, code, batch)
        if all(layer.is_settled for layer in layers):
            break
    for index, layer in enumerate(layers):
        _assign(network, index, *layer.replacements())
    return [layer.limit for layer in layers]


def least_threshold(network: ADMMNet, layer: int, batch: Batch) -> float:
    """The correlation below which no code is nonzero. Zero for a z-update that does not tell."""
    update, weights = network.last_stage.z_updates[layer], weights_in(batch, network)
    threshold = getattr(update, "threshold", 0.0)
    least = float(torch.as_tensor(threshold() if callable(threshold) else threshold).detach().min())
    if weights is not None and (own := weights[layer]) is not None:
        least *= float(own.min())
    if (penalty := penalty_of(update)) is None:
        return least
    members = penalty.groups.size * (len(batch["clean"]) if penalty.groups.joint else 1)
    return least / math.sqrt(members) + penalty.l1


class _Usage:
    """A layer's code energies, and its largest pieces of residual, in a ``unit`` of their own."""

    def __init__(self, network: ADMMNet, layer: int) -> None:
        stage: Any = network.stages[-1]
        self.dictionary: Any = network.dictionaries[layer]
        self.network, self.layer = network, layer
        self.mu, self.threshold = float(stage.mu()[layer]), math.inf
        shrinkage = getattr(stage.z_updates[layer], "shrinkage", None)
        self.one_sided = shrinkage == "relu" or getattr(shrinkage, "nonnegative", False)
        self.energies = torch.zeros_like(self.dictionary.atom_norms())
        self.candidates = self.dictionary.atoms()[:0]
        self.unit, self._chances, self._random = 1.0, 0, torch.Generator().manual_seed(0)

    @property
    def is_settled(self) -> bool:
        wanted = _MOST_CHANCES if is_dead(self.energies).any() else _LEAST_CHANCES
        return self._chances >= wanted * len(self.energies)

    @property
    def limit(self) -> float:
        if self.energies.any():
            return math.inf
        largest = max(squared_norm(self.candidates).tolist(), default=0.0)
        return self.mu * self.unit * math.sqrt(largest)

    def observe(self, signal: Tensor, code: Tensor, batch: Batch) -> None:
        self.threshold = min(self.threshold, least_threshold(self.network, self.layer, batch))
        if not (self.energies.any() or len(self.candidates)):
            self.unit = _peak(signal)
        energies = squared_modulus(code / self.unit).transpose(0, 1).flatten(1).sum(1)
        self.energies += energies * self.dictionary.atom_norms().square()
        self._chances += code[:, 0].numel()
        fit, wanted = self.dictionary(code), CANDIDATES_PER_ATOM * len(self.energies)
        residual = _detail(self.network, self.layer, signal - fit.reshape(signal.shape))
        residual = residual.reshape(fit.shape) / self.unit
        drawn = sample_patches(
            residual, self.candidates.shape[2:], wanted, self._random, at_peaks=True
        )
        pool = torch.cat([self.candidates, drawn])
        self.candidates = pool[squared_norm(pool).topk(min(wanted, len(pool))).indices]

    def replacements(self) -> tuple[Tensor, Tensor]:
        return replacement_atoms(
            self.dictionary.atoms(),
            self.energies,
            self.candidates,
            self.threshold / (self.mu * self.unit),
            getattr(self.dictionary, "stride", ()),
            one_sided=self.one_sided,
        )


def _states(
    network: ADMMNet, batches: Iterable[Batch], degradation: Degradation
) -> Iterator[tuple[Batch, ADMMState]]:
    for batch in batches:
        given = batch["observed"], degradation.measurement(batch), weights_in(batch, network)
        yield batch, network.unrolled_state(*given)


def _detail(network: ADMMNet, layer: int, signals: Tensor) -> Tensor:
    """What a smooth part leaves to the layer's atoms."""
    gamma = None if layer else network.last_stage.gamma()
    return signals if gamma is None else high_pass(signals, gamma)


def _assign(network: ADMMNet, layer: int, which: Tensor | slice, atoms: Tensor) -> None:
    stages: list[Any] = list(network.stages)
    for dictionary in {stage.x_updates[layer].dictionary for stage in stages}:
        dictionary.atoms()[which] = atoms.to(dictionary.atoms())


def _peak(signals: Tensor) -> float:
    return float(signals.abs().max()) or 1.0
