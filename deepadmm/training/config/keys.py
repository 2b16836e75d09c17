"""The valid keys of a config, and the check of each key that is given."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, get_args, get_type_hints

from lightning.pytorch import Trainer

from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.sources import SyntheticConfig
from deepadmm.io.kspace import ScanFormat
from deepadmm.training.config.classes import NamedClasses, is_class_path
from deepadmm.training.config.files import unknown_key
from deepadmm.training.config.network import LayerConfig, NetworkConfig
from deepadmm.training.datamodule import Signals
from deepadmm.training.module import TrainingModule

_CLASSES: dict[str, Any] = {"model": TrainingModule, "data": Signals, "trainer": Trainer}
_SECTIONS: dict[str, Any] = {
    "model.network": NetworkConfig,
    "model.network.layers": LayerConfig,
    "data.synthetic": SyntheticConfig,
    "data.scans": ScanFormat,
    "data.degradation": DegradationConfig,
}
# Other LightningCLI programs have these keys.
_ELSEWHERE = {
    "optimizer": "Put its class_path and init_args in model.optimizer, and its lr in "
    "model.learning_rate.",
    "lr_scheduler": "The schedule is built in: the rate warms up to model.learning_rate, and then "
    "follows a cosine until trainer.max_steps.",
}


class Keys:
    """The valid keys. ``parsed`` are the dotted keys that the parser knows."""

    def __init__(self, parsed: Iterable[str], classes: NamedClasses) -> None:
        self._classes = classes
        self.known = {*parsed, "data.degradation.class_path", "data.degradation.init_args"}
        for section, fields in _SECTIONS.items():
            self.known |= {f"{section}.{field.name}" for field in dataclasses.fields(fields)}
        self._sections = {key.rpartition(".")[0] for key in self.known}
        # Any other key may take a class, and that class's arguments lie below it.
        self._open_prefixes = tuple(f"{key}." for key in self.known - self._sections)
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
            elif (section := key.partition(".")[0]) in _ELSEWHERE:
                raise ValueError(f"there is no top-level key {section!r}. {_ELSEWHERE[section]}")
            elif key == "data":
                kept[name] = self.checked(_with_source(value), "data.")
            elif key == "data.degradation" and is_class_path(value):
                kept[name] = self._classes.prepared(f"{key}.class_path", value)
            elif key in self._sections:
                kept[name] = self.checked(value, f"{key}.")
            elif key in self.known or key.startswith(self._open_prefixes):
                kept[name] = self._classes.prepared(key, value)
            else:
                raise unknown_key(key, self.known)
        return kept


def _with_source(data: Any) -> Any:
    """Move a class that is given as the whole ``data`` section to ``data.source``."""
    if is_class_path(data):
        return {"source": {"class_path": data}}
    if not isinstance(data, dict) or not data.keys() & {"class_path", "init_args"}:
        return data
    if "source" in data:
        raise ValueError("data has both a class_path and a source: keep one of them")
    spec = {name: value for name, value in data.items() if name in ("class_path", "init_args")}
    return {"source": spec} | {name: value for name, value in data.items() if name not in spec}
