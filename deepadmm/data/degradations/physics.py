"""A DeepInverse physics as the measurement."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import torch

from deepadmm.data.class_paths import import_class, instantiate
from deepadmm.data.degradations.linear import IdentityDegradation, LinearDegradation
from deepadmm.data.sources.arrays import read_tensor
from deepadmm.measurements import Measurement, Physics

_KEY = "degradation.physics"


class PhysicsDegradation(LinearDegradation):
    keys, ignored_keys = LinearDegradation.keys | {"physics"}, IdentityDegradation.ignored_keys
    takes_any_size = False

    def shared_on(self, device: torch.device) -> dict[str, Any]:
        config = self.config
        if config.physics is None:
            raise ValueError(f"measurement physics needs {_KEY}, with its class_path")
        spec = dict(config.physics)
        if isinstance(given := spec.get("init_args"), dict):
            spec["init_args"] = {k: read_tensor(v) if is_npy(v) else v for k, v in given.items()}
        # A random physics must be the same in every run and every process.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            operator = instantiate(_KEY, spec)
        physics = Physics(operator, weight=config.weight, loss=config.loss, radius=config.radius)
        return {"physics": physics.requires_grad_(False).to(device)}

    def build(self, arguments: dict[str, Any], term: dict[str, Any]) -> Measurement:
        # A copy keeps the results of probing the operator, which takes many calls.
        physics: Physics = copy.copy(arguments["physics"])
        physics.weight, physics.data_radius = term["weight"], term["radius"]
        return physics

    def shared_measurement(self) -> None:
        return None  # a DeepInverse object cannot be saved


def is_npy(argument: Any) -> bool:
    """Return True if an entry of ``init_args`` names an array file."""
    return isinstance(argument, str) and argument.lower().endswith(".npy")


def is_deepinv_class(spec: Mapping[str, Any]) -> bool:
    """Return True if building ``spec`` runs only DeepInverse's own code."""
    path = str(spec.get("class_path"))
    if not re.fullmatch(r"deepinv\.physics\.\w+", path):
        return False
    kind, base = import_class(_KEY, path), import_class(_KEY, "deepinv.physics.Physics")
    return isinstance(kind, type) and issubclass(kind, base)
