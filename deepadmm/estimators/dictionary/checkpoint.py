"""Checkpoints of a fit between two rounds, and the estimator that saves and resumes them."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from deepadmm.estimators.dictionary.atoms import Atoms
from deepadmm.estimators.dictionary.fit_loop import FitState
from deepadmm.estimators.dictionary.fitted import unit_atoms_like
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.estimators.dictionary.signals import Array, BatchSampler, Chunks
from deepadmm.estimators.dictionary.transformer import DictionaryLearning
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import usable_device

# These map each key of a resume file to an attribute. The keys must never change.
_LEARNER_FIELDS = {
    "rounds": "rounds",
    "positions": "seen",
    "last_renewal": "renewed_at",
    "next_renewal": "_next_renewal",
    "positions_at_renewal": "_seen_at_renewal",
    "unit": "unit",
    "rho": "rho",
}
_CODER_FIELDS = {"level": "_level", "until_check": "_until_check"}
_LAYER_FIELDS = {"threshold": "threshold", "curvature": "curvature", "was_used": "was_used"}
_LAYER_TENSORS = {
    "latest": "values",
    "extrapolated": "ahead",
    "average": "average",
    "energy": "energy",
    "usage": "usage",
}


class Checkpoint(NamedTuple):
    """``values`` can be written as JSON. The codes are not saved, but recomputed on resuming."""

    values: dict[str, Any]
    tensors: dict[str, Tensor]


class Saver(Protocol):
    """Decides when a fit is saved or stopped, and writes the files. A job implements it."""

    def is_due(self) -> bool: ...

    def must_stop(self) -> bool: ...

    def save(self, network: ADMMNet, checkpoint: Checkpoint) -> None: ...


class ResumableLearning(DictionaryLearning):
    """The estimator of ``deepadmm learn``. After a fit, ``checkpoint_`` is its final state."""

    def fit_from(self, chunks: Chunks, start: Checkpoint | None, saver: Saver) -> None:
        """Fit from the beginning, or from a checkpoint of the same signals and settings."""
        self._checkpoint, self._saver, self._chunks = start, saver, chunks
        self.fit(chunks)

    def _initialise(
        self, batches: BatchSampler, whole: Array | None, deadline: float
    ) -> tuple[Learner, FitState]:
        if self._checkpoint is None:
            learner, state = super()._initialise(batches, whole, deadline)
        else:
            device = usable_device("device", self.device)
            learner, state = from_checkpoint(self._checkpoint, batches.plan, device)
        self.checkpoint_ = to_checkpoint(learner, state)
        return learner, state

    def _on_round_end(self, learner: Learner, state: FitState, is_last: bool) -> bool:
        must_stop = self._saver.must_stop()
        if is_last or must_stop:
            self.checkpoint_ = to_checkpoint(learner, state)
        elif self._saver.is_due() and all(layer.was_used for layer in learner.layers):
            atoms = unit_atoms_like(self._chunks, state.best)
            network = learner.plan.network(atoms, learner.thresholds, learner.rho)
            self._saver.save(network, to_checkpoint(learner, state))
        return must_stop


def to_checkpoint(learner: Learner, state: FitState) -> Checkpoint:
    values = _get_fields(learner, _LEARNER_FIELDS) | {
        "coder": _get_fields(learner._stream, _CODER_FIELDS),
        "layers": [_get_fields(layer, _LAYER_FIELDS) for layer in learner.layers],
        "random": learner.random.bit_generator.state,
        "first_random": state.first_random,
        "objectives": list(state.objectives.items()),
    }
    tensors = {}
    for index, (layer, best) in enumerate(zip(learner.layers, state.best, strict=True)):
        for name, tensor in (_get_fields(layer, _LAYER_TENSORS) | {"best": best}).items():
            tensors[f"layers.{index}.{name}"] = tensor
    return Checkpoint(values, tensors)


def from_checkpoint(
    checkpoint: Checkpoint, plan: Plan, device: torch.device
) -> tuple[Learner, FitState]:
    values, learner, best = checkpoint.values, Learner(plan, 0, device), []
    _set_fields(learner, _LEARNER_FIELDS, values)
    _set_fields(learner._stream, _CODER_FIELDS, values["coder"])
    learner.random.bit_generator.state = values["random"]
    for index, (layer, saved) in enumerate(zip(plan.layers, values["layers"], strict=True)):
        tensors = {
            name: checkpoint.tensors[f"layers.{index}.{name}"].to(device)
            for name in (*_LAYER_TENSORS, "best")
        }
        atoms = Atoms(tensors["latest"], layer, plan, saved["threshold"])
        _set_fields(atoms, _LAYER_FIELDS, saved)
        _set_fields(atoms, _LAYER_TENSORS, tensors)
        learner.layers.append(atoms)
        best.append(tensors["best"])
    return learner, FitState(values["first_random"], best, dict(values["objectives"]))


def _get_fields(owner: object, names: dict[str, str]) -> dict[str, Any]:
    return {name: getattr(owner, attribute) for name, attribute in names.items()}


def _set_fields(owner: object, names: dict[str, str], values: dict[str, Any]) -> None:
    for name, attribute in names.items():
        setattr(owner, attribute, values[name])
