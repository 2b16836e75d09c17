"""What a bare network was trained under, which its run's config says and its own file does not."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from deepadmm.data.degradations import DegradationConfig
from deepadmm.io.models.saved import MODEL
from deepadmm.training.config.paths import CONFIG, read_from_here


class Trained(NamedTuple):
    """The config's ``data``, as plain values. Nothing that it names has been imported."""

    file: Path
    data: dict[str, Any]

    @classmethod
    def of(cls, model: str) -> "Trained | None":
        """For a run's folder, or the model's file within it."""
        file = (Path(model).parent if Path(model).name == MODEL else Path(model)) / CONFIG
        data = read_from_here(file).get("data") if file.is_file() else None
        return cls(file, data) if isinstance(data, dict) else None

    @property
    def degradation(self) -> DegradationConfig:
        values = self.data.get("degradation") or {}
        if unknown := values.keys() - {f.name for f in dataclasses.fields(DegradationConfig)}:
            raise ValueError(f"{self.file} has the unknown key data.degradation.{min(unknown)}")
        return DegradationConfig(**values)

    @property
    def is_on_images(self) -> bool:
        """By the source's name, since the training data need not be here any more."""
        source = Path(str(self.data.get("source")))
        is_array = source.is_file() or source.suffix.lower() in (".npy", ".npz", ".mat", ".csv")
        return not (is_array or str(source) == "synthetic" or self.data.get("high_pass"))

    @property
    def call_arguments(self) -> dict[str, str]:
        """For ``measurement`` and ``weights``, if it had them: the key that says so."""
        kind = self.degradation.measurement
        measured = {"measurement": f"data.degradation.measurement {kind}"} if kind else {}
        return measured | ({"weights": "data.weights"} if self.data.get("weights") else {})
