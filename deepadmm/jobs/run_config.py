"""The training data, degradation and objective of a model, which only its run's config records."""

import dataclasses
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from deepadmm.data.checks import instantiate
from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.degradations.linear import is_deepinv_class
from deepadmm.io.errors import reading
from deepadmm.io.images import READ_SUFFIXES
from deepadmm.io.models.saved import BEST, CHECKPOINT, MODEL, PRETRAINED, unversioned
from deepadmm.training.config.files import CONFIG, read_from_here
from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.built_in import OBJECTIVES
from deepadmm.training.objectives.criterion import build_criterion
from deepadmm.utils.checks import one_of

ARRAY_SUFFIXES = ".npy", ".npz", ".safetensors", ".mat", ".csv", ".tsv", ".txt", ".dat", ".xlsx"


def config_file(model: str) -> Path | None:
    """Return the config of the run that a folder or a model file belongs to, if there is one."""
    path = Path(model)
    file = (path.parent if path.name in (MODEL, BEST) else path) / CONFIG
    return file if unversioned(model) not in PRETRAINED and file.is_file() else None


class RunConfig(NamedTuple):
    """A run's config, as plain values. No module that it names is imported.

    ``imported`` holds the modules that the user named with ``--import``.
    """

    file: Path
    data: dict[str, Any]
    model: dict[str, Any]
    seed: int
    imported: Collection[str]

    @classmethod
    def of(cls, model: str, imported: Collection[str] = ()) -> "RunConfig | None":
        """Read the config of a run folder, or of the model file in one. Otherwise return None."""
        file = config_file(model)
        config = read_from_here(file)[0] if file else {}
        if not file or not isinstance(data := config.get("data"), dict):
            return None
        seed = int(config.get("seed_everything") or 0)
        return cls(file, data, config.get("model") or {}, seed, imported)

    @property
    def degradation(self) -> DegradationConfig:
        """The shorthand keys. They have their defaults if the config names a class instead."""
        values = {} if self.class_path("degradation") else self.data.get("degradation") or {}
        if unknown := values.keys() - {f.name for f in dataclasses.fields(DegradationConfig)}:
            raise ValueError(f"{self.file} has the unknown key data.degradation.{min(unknown)}")
        return DegradationConfig(**values)

    def changed_degradation(self, changes: dict[str, Any]) -> Any:
        """Return ``data.degradation`` with the flags' ``changes``, if it is safe to build."""
        if own := self.own_class("degradation"):
            if changes:
                raise ValueError(f"--{min(changes)} does not apply to {own['class_path']}")
            return own
        if "snr" in changes:
            changes = {
                "sigma": 0.0,
                **changes,
                "snr": None if changes["snr"] == torch.inf else changes["snr"],
            }
        elif "sigma" in changes:
            changes = {**changes, "snr": None}
        config = dataclasses.replace(self.degradation, **changes)
        if config.physics is not None and not is_deepinv_class(config.physics):
            raise ValueError(
                f"{self.file} names {config.physics.get('class_path')}, and evaluate runs no code "
                "but a class of deepinv.physics. Score the network in Python, with Physics."
            )
        return config

    def objective(self) -> Objective:
        """Build the objective and its criterion. Their weights come from the run's checkpoint."""
        if own := self.own_class("objective"):
            objective: Objective = instantiate("model.objective", own, Objective)
        else:
            one_of("model.objective", name := self.model.get("objective", "restore"), OBJECTIVES)
            objective = OBJECTIVES[name]()
        self._load_weights("objective", objective)
        given = self.own_class("criterion") or self.model.get("criterion", "l2")
        if criterion := build_criterion(given, classifies="labels" in objective.needs):
            self._load_weights("criterion", criterion)
            # As a submodule, it follows the objective to a device.
            objective.add_module("evaluated_criterion", criterion)
            objective.criterion_costs = criterion.forward
        return objective

    def _load_weights(self, attribute: str, module: nn.Module) -> None:
        if names := module.state_dict().keys():
            with reading(path := self.file.parent / CHECKPOINT, "checkpoint"):
                saved = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
                module.load_state_dict({name: saved[f"{attribute}.{name}"] for name in names})

    def class_path(self, key: str) -> str:
        """Return the class that ``data.KEY`` or ``model.KEY`` names, or "" if it names none."""
        value = self.data.get(key, self.model.get(key))
        if key == "criterion" and isinstance(value, str) and "." in value:
            return value
        return str(value.get("class_path") or "") if isinstance(value, dict) else ""

    def own_class(self, key: str) -> Any:
        """Return the key's value if it names a class. A run's folder alone may import no code."""
        if not (path := self.class_path(key)):
            return None
        spec, module = (self.model | self.data)[key], path.rpartition(".")[0]
        spec = spec if isinstance(spec, dict) else {"class_path": path}
        is_built_in = not module or module.startswith("deepadmm.")
        self._require(path, is_allowed=is_built_in or module in sys.modules)
        # An argument has no required base class, so a module that is merely loaded is not enough.
        for inner in _class_paths(spec.get("init_args")):
            module, _, name = inner.rpartition(".")
            kind = vars(sys.modules[module]).get(name) if module in sys.modules else None
            is_layer = isinstance(kind, type) and issubclass(kind, nn.Module)
            self._require(inner, is_allowed=is_layer or module in self.imported)
        return spec

    def _require(self, path: str, *, is_allowed: bool) -> None:
        if not is_allowed:
            module = path.rpartition(".")[0]
            raise ValueError(f"{self.file} names {path}. To run that code, add --import {module}")

    @property
    def has_image_files(self) -> bool:
        """True if the source is a folder, an image or photographs. The files may be gone."""
        source = Path(str(self.data.get("source")))
        if self.class_path("source") or str(source) == "synthetic" or self.data.get("shards"):
            return False
        suffix = source.suffix.lower()
        return suffix in READ_SUFFIXES or not (source.is_file() or suffix in ARRAY_SUFFIXES)

    @property
    def has_images(self) -> bool:
        """True if a built-in source gave images."""
        return self.has_image_files or bool(self.data.get("images"))

    def crop_shape(self) -> tuple[int, ...] | None:
        """Return the shape of a training crop, or None unless it is a plain square from a file."""
        crop = self.data.get("crop")
        is_plain = self.has_image_files and isinstance(crop, int) and not self.data.get("high_pass")
        return (self.data["channels"], self.data["crop"], self.data["crop"]) if is_plain else None

    @property
    def call_arguments(self) -> dict[str, str]:
        """Map ``measurement`` and ``weights``, if training used them, to the responsible key."""
        kind = self.degradation.measurement
        measured = {"measurement": f"data.degradation.measurement {kind}"} if kind else {}
        if path := self.class_path("degradation"):
            measured = {"measurement": f"any measurement of {path}"}
        return measured | ({"weights": "data.weights"} if self.data.get("weights") else {})


def _class_paths(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and "class_path" in value:
        yield str(value["class_path"])
    for each in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        yield from _class_paths(each)
