"""Checking that a config's keys exist, and that those without a value may be null."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, get_args, get_type_hints

from lightning.pytorch import Trainer

from deepadmm.data.class_paths import import_class
from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.sources import SyntheticConfig
from deepadmm.training.config.files import unknown_key
from deepadmm.training.config.network import LayerConfig, NetworkConfig
from deepadmm.training.datamodule import Signals
from deepadmm.training.module import TrainingModule
from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.built_in import OBJECTIVES
from deepadmm.utils.checks import one_of

_CLASSES: dict[str, Any] = {"model": TrainingModule, "data": Signals, "trainer": Trainer}
_SECTIONS: dict[str, Any] = {
    "model.network": NetworkConfig,
    "model.network.layers": LayerConfig,
    "data.synthetic": SyntheticConfig,
    "data.degradation": DegradationConfig,
}


class Keys:
    """The valid keys. ``parsed`` are the dotted keys that the parser knows."""

    def __init__(self, parsed: Iterable[str]) -> None:
        self.known = {*parsed, "data.degradation.class_path", "data.degradation.init_args"}
        for section, fields in _SECTIONS.items():
            self.known |= {f"{section}.{field.name}" for field in dataclasses.fields(fields)}
        owners = {name: kind.__init__ for name, kind in _CLASSES.items()} | _SECTIONS
        self._never_null = {"seed_everything", *_CLASSES} | {
            f"{section}.{name}"
            for section, owner in owners.items()
            for name, hint in get_type_hints(owner).items()
            if type(None) not in get_args(hint)
        }
        self._never_null.remove("data.source")  # An empty source is an error, not the default.

    def checked(self, config: Any, prefix: str = "") -> Any:
        """Return ``config`` without the nulls that have no meaning. Raise on an unknown key."""
        if isinstance(config, list):
            if None in config:
                raise ValueError(f"{prefix.rstrip('.')} has an empty entry")
            return [self.checked(item, prefix) for item in config]
        if not isinstance(config, dict):
            return config
        kept = {}
        for name, value in config.items():
            key = f"{prefix}{name}"
            if value is None and key in self._never_null:
                # The parser accepts null for any key, and the code would misread it as a value.
                warnings.warn(f"{key} has no value, so it is ignored", stacklevel=1)
            elif key == "model.objective":
                kept[name] = _checked_objective(value)
            elif self._is_section(key):
                kept[name] = self.checked(value, f"{key}.")
            elif key in self.known or not all(map(self._has_only_known_keys, _parents(key))):
                kept[name] = value
            else:
                raise unknown_key(key, self.known)
        return kept

    def _is_section(self, key: str) -> bool:
        return any(other.startswith(f"{key}.") for other in self.known)

    def _has_only_known_keys(self, key: str) -> bool:
        """False for a key that takes a class, since that class's arguments lie below it."""
        return self._is_section(key) or key not in self.known


def _checked_objective(value: Any) -> Any:
    """Raise a plain error for a wrong name or class. The parser's own error is hard to read."""
    path = value.get("class_path") if isinstance(value, dict) else value
    if isinstance(value, str) and "." not in value:
        one_of("model.objective", value, OBJECTIVES)
    elif isinstance(path, str):
        kind = import_class("model.objective", path)
        if not (isinstance(kind, type) and issubclass(kind, Objective)):
            raise ValueError(f"model.objective: {path} is not a subclass of Objective")
    return value


def _parents(key: str) -> set[str]:
    return {key.rsplit(".", depth)[0] for depth in range(1, key.count(".") + 1)}
