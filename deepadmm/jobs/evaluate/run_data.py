"""A run's validation data, or a test set that is read and degraded as the run's data was."""

import dataclasses
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from deepadmm.data.degradations import Batch, DegradationConfig
from deepadmm.data.sources import SyntheticConfig
from deepadmm.data.sources.base import in_batches, rows_per_batch
from deepadmm.data.sources.datasets import seeded
from deepadmm.data.sources.image_files import ImageFiles
from deepadmm.data.sources.items import Request
from deepadmm.imaging import ImageModel
from deepadmm.imaging.models import network_of
from deepadmm.io.images import READ_SUFFIXES
from deepadmm.io.kspace import ScanFormat
from deepadmm.jobs.evaluate.batches import Scorer
from deepadmm.jobs.evaluate.conditions import settings_of
from deepadmm.jobs.run_config import ARRAY_SUFFIXES, RunConfig
from deepadmm.training.config.files import parse_yaml
from deepadmm.training.config.network import codes_jointly
from deepadmm.training.datamodule import Signals


class TestSet(NamedTuple):
    """The keys of ``data`` that the flags replace."""

    source: str | dict[str, Any]
    key: str | None = None
    targets: str | None = None
    targets_key: str | None = None
    labels: str | None = None
    labels_key: str | None = None
    codes: str | None = None


def class_or_path(text: str) -> str | dict[str, Any]:
    """Read ``--data``, which may be a class's path, or YAML with a class_path and init_args."""
    if text.startswith("{"):
        return dict(parse_yaml(text, "--data"))
    is_file = Path(text).exists() or Path(text).suffix.lower() in (*ARRAY_SUFFIXES, *READ_SUFFIXES)
    return {"class_path": text} if re.fullmatch(r"\w+(\.\w+)+", text) and not is_file else text


class RunData:
    """The batches on which to score a run's model, and the ``scorer`` for them.

    Without ``test``, they are the run's own validation batches. ``changes`` overrides keys of the
    run's degradation.
    """

    def __init__(
        self, run: RunConfig, model: nn.Module, test: TestSet | None, changes: dict[str, Any]
    ) -> None:
        self._run, self._model, self._is_test = run, model, test is not None
        self._objective, self._degradation = run.objective(), run.changed_degradation(changes)
        self.data = self._signals(Signals, {}) if test is None else self._test_signals(test)
        self.scorer = Scorer(self._objective, self.data.degradation, self.data.images)

    @property
    def conditions(self) -> dict[str, Any] | None:
        """The settings of the degradation, or None for pairs, to which nothing is done."""
        if "pairs" in self.data.source.provides:
            return None
        if isinstance(self._degradation, DegradationConfig):
            return settings_of(self._degradation)
        return {"degradation": self._degradation["class_path"]}

    @property
    def files(self) -> list[str]:
        """The name of each file of a test folder, in the order of the batches."""
        items = getattr(self.data.source, "training", None) if self._is_test else None
        if not isinstance(files := getattr(items, "dataset", None), ImageFiles):
            return []
        return [path.name for path in files.inputs or files.targets]

    def batches(self, random: np.random.Generator) -> list[Batch]:
        """Return the batches. ``random`` degrades a test set; validation's noise is fixed."""
        if not self._is_test:
            return self.data.validation_batches()
        held_out = self.data.source.validation_batches(random)
        return [self.data.degrade(part, random) for each in held_out for part in self._fitted(each)]

    def _signals(self, kind: type[Signals], changes: dict[str, Any]) -> Signals:
        values = self._run.data | changes | {"degradation": self._degradation}
        if "source" not in changes:
            self._run.own_class("source")
        try:
            if isinstance(values.get("synthetic"), dict):
                values["synthetic"] = SyntheticConfig(**values["synthetic"])
            if isinstance(values.get("scans"), dict):
                values["scans"] = ScanFormat(**values["scans"])
            with seeded(self._run.seed):  # Training seeds the global generators in this way.
                data = kind(**values)
        except TypeError as error:
            raise ValueError(f"{self._run.file}: its data is not valid: {error}") from error
        data.request = dataclasses.replace(
            data.request, classes=getattr(self._model, "classes", ())
        )
        data.provide(self._objective.needs, "the run's objective")
        data.adapt_to(network_of(self._model))
        return data

    def _test_signals(self, test: TestSet) -> Signals:
        changes = test._asdict() | {"codes_key": None, "validation": None, "zoom_out": 1.0}
        own = self._run.class_path("source")
        if not own:
            changes["images"] = self._run.has_images
        elif not isinstance(test.source, dict) or test.source.get("class_path") != own:
            # Only the class itself knows whether its signals are images, and of which shape.
            trained = self._signals(Signals, {})
            changes["images"], (channels, *size) = trained.images, trained.source.signal_shape
            if trained.images and not trained.source.classes:
                changes |= {"channels": channels, "crop": size[0] if size[0] == size[1] else size}
        is_pictures = isinstance(test.source, str) and (
            test.source == "photographs" or Path(test.source).is_dir()
        )
        if is_pictures and not changes["images"]:
            raise ValueError(
                f"{self._run.file} says that the network learned from signals, so it is no image "
                "model. Give --data an array file, a class or synthetic, or leave --data out."
            )
        return self._signals(_TestSignals, changes)

    def _fitted(self, samples: Batch) -> Iterator[Batch]:
        """Keep images whole where the network takes them so, and otherwise cut them into tiles."""
        data, network = self.data, network_of(self._model)
        shape = data.source.signal_shape
        if samples["clean"].shape[1:] != shape and data.takes_whole_images:
            strides = (math.lcm(*getattr(each, "stride", ())) for each in network.dictionaries)
            step = 1 if isinstance(self._model, ImageModel) else math.prod(strides)
            step = math.lcm(step, data.degradation.size_multiple)
            yield data.alignment.cut(samples, [n - n % step for n in samples["clean"].shape[2:]])
            return
        if samples["clean"].shape[1:] != shape:
            samples = data.alignment.tiles(samples, shape[1:])
        yield from in_batches(
            samples, data.batch_size if codes_jointly(network) else rows_per_batch(shape)
        )


class _TestSignals(Signals):
    request = Request(is_test=True)
