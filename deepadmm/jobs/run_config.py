"""The training data and degradation of a model, which only its run's config records."""

import dataclasses
import sys
from pathlib import Path
from typing import Any, NamedTuple

from deepadmm.data.checks import instantiate
from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.sources import Source
from deepadmm.io.models.saved import MODEL
from deepadmm.training.config.files import CONFIG, read_from_here


class RunConfig(NamedTuple):
    """The ``data`` section of a config, as plain values. No class that it names is imported."""

    file: Path
    data: dict[str, Any]

    @classmethod
    def of(cls, model: str) -> "RunConfig | None":
        """Read the config of a run folder, or of the model file in one. Otherwise return None."""
        file = (Path(model).parent if Path(model).name == MODEL else Path(model)) / CONFIG
        data = read_from_here(file)[0].get("data") if file.is_file() else None
        return cls(file, data) if isinstance(data, dict) else None

    @property
    def degradation(self) -> DegradationConfig:
        """The shorthand keys. They have their defaults if the config names a class instead."""
        values = {} if self._class_path("degradation") else self.data.get("degradation") or {}
        if unknown := values.keys() - {f.name for f in dataclasses.fields(DegradationConfig)}:
            raise ValueError(f"{self.file} has the unknown key data.degradation.{min(unknown)}")
        return DegradationConfig(**values)

    def own_class(self, key: str) -> Any:
        """Return ``data.KEY`` if it names a class. A run's folder alone may not import any code."""
        path = self._class_path(key)
        if path and (module := path.rpartition(".")[0]) not in sys.modules:
            raise ValueError(f"{self.file} names {path}. To run that code, add --import {module}")
        return self.data[key] if path else None

    def crop_shape(self) -> tuple[int, ...] | None:
        """Return the shape of a training crop, or None unless the run trained on plain images."""
        if self.data.get("high_pass"):
            return None
        if own := self.own_class("source"):
            built: Source = instantiate("data.source", own, Source)
            return built.signal_shape if "images" in built.provides else None
        source = Path(str(self.data.get("source")))  # its name decides, since the files may be gone
        is_array = source.is_file() or source.suffix.lower() in (".npy", ".npz", ".mat", ".csv")
        if is_array or str(source) == "synthetic":
            return None
        return self.data["channels"], self.data["crop"], self.data["crop"]

    def _class_path(self, key: str) -> str:
        value = self.data.get(key)
        return str(value.get("class_path") or "") if isinstance(value, dict) else ""

    @property
    def call_arguments(self) -> dict[str, str]:
        """Map ``measurement`` and ``weights``, if training used them, to the responsible key."""
        kind = self.degradation.measurement
        measured = {"measurement": f"data.degradation.measurement {kind}"} if kind else {}
        if path := self._class_path("degradation"):
            measured = {"measurement": f"any measurement of {path}"}
        return measured | ({"weights": "data.weights"} if self.data.get("weights") else {})
