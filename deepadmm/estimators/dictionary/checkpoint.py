"""A fit between two rounds, as plain values and tensors: all that is needed to go on with it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepadmm.estimators.dictionary.atoms import Atoms
from deepadmm.estimators.dictionary.fit_loop import Progress
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.settings import Plan

# Each name in a saved file, with the attribute that it holds. The names in files never change.
_LEARNER = {
    "rounds": "rounds",
    "positions": "seen",
    "last_renewal": "renewed_at",
    "next_renewal": "_next_renewal",
    "positions_at_renewal": "_seen_at_renewal",
    "unit": "unit",
    "rho": "rho",
}
_CODER = {"level": "_level", "until_check": "_until_check"}
_LAYER = {"threshold": "threshold", "curvature": "curvature", "was_used": "was_used"}
_LAYER_TENSORS = {
    "latest": "values",
    "extrapolated": "ahead",
    "average": "average",
    "energy": "energy",
    "usage": "usage",
}


class Checkpoint(NamedTuple):
    """``values`` can be written as JSON. The codes are left out, since they can be found again."""

    values: dict[str, Any]
    tensors: dict[str, Tensor]


def checkpoint_of(learner: Learner, progress: Progress) -> Checkpoint:
    """The state after the latest round."""
    values = _read(learner, _LEARNER) | {
        "coder": _read(learner._stream, _CODER),
        "layers": [_read(layer, _LAYER) for layer in learner.layers],
        "random": learner.random.bit_generator.state,
        "first_random": progress.first_random,
        "objectives": list(progress.objectives.items()),
    }
    tensors = {}
    for index, (layer, best) in enumerate(zip(learner.layers, progress.best, strict=True)):
        for name, tensor in (_read(layer, _LAYER_TENSORS) | {"best": best}).items():
            tensors[f"layers.{index}.{name}"] = tensor
    return Checkpoint(values, tensors)


def restored(checkpoint: Checkpoint, plan: Plan, device: torch.device) -> tuple[Learner, Progress]:
    """The inverse of ``checkpoint_of``."""
    values, learner, best = checkpoint.values, Learner(plan, 0, device), []
    _write(learner, _LEARNER, values)
    _write(learner._stream, _CODER, values["coder"])
    learner.random.bit_generator.state = values["random"]
    for index, (layer, saved) in enumerate(zip(plan.layers, values["layers"], strict=True)):
        tensors = {
            name: checkpoint.tensors[f"layers.{index}.{name}"].to(device)
            for name in (*_LAYER_TENSORS, "best")
        }
        atoms = Atoms(tensors["latest"], layer, plan, saved["threshold"])
        _write(atoms, _LAYER, saved)
        _write(atoms, _LAYER_TENSORS, tensors)
        learner.layers.append(atoms)
        best.append(tensors["best"])
    return learner, Progress(values["first_random"], best, dict(values["objectives"]))


def _read(owner: object, names: dict[str, str]) -> dict[str, Any]:
    return {name: getattr(owner, attribute) for name, attribute in names.items()}


def _write(owner: object, names: dict[str, str], values: dict[str, Any]) -> None:
    for name, attribute in names.items():
        setattr(owner, attribute, values[name])
