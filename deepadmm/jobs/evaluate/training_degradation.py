"""Test images for a bare network, degraded in the same way as its training images."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.degradations import build_degradation
from deepadmm.data.degradations.physics import is_deepinv_class
from deepadmm.data.sources.base import rows_per_batch
from deepadmm.data.sources.images import tiles
from deepadmm.data.weights import ThresholdWeights, weights_in
from deepadmm.jobs.evaluate.conditions import settings_of
from deepadmm.jobs.run_config import RunConfig
from deepadmm.network import ADMMNet
from deepadmm.training.config.network import codes_jointly, has_dense_layer


class TrainingSimulation:
    """Degrade and restore an image as the run did. ``changes`` overrides the run's degradation."""

    def __init__(self, network: ADMMNet, run: RunConfig, changes: Mapping[str, Any]) -> None:
        if (shape := run.crop_shape()) is None:
            raise ValueError(
                f"{run.file} says that the network learned from signals or high-passed images, "
                "so it is no image model: try --data synthetic"
            )
        changes = {**changes, "snr": None} if "sigma" in changes else changes
        config = dataclasses.replace(run.degradation, **changes)
        if config.physics is not None and not is_deepinv_class(config.physics):
            raise ValueError(
                f"{run.file} names {config.physics.get('class_path')}, and evaluate runs no code "
                "but a class of deepinv.physics. Score the network in Python, with Physics."
            )
        if (own := run.own_class("degradation")) and changes:
            raise ValueError(f"--{min(changes)} does not apply to {own['class_path']}")
        self.conditions = {"degradation": own["class_path"]} if own else settings_of(config)
        self.channels, self.side = shape[0], shape[-1]
        self.degradation = build_degradation(own or config, shape, True)
        self.network, self.weights = network, ThresholdWeights(run.data.get("weights"), network)
        is_joint = codes_jointly(network)
        takes_any_size = self.degradation.takes_any_size and self.weights.take_any_size
        self._is_whole = takes_any_size and not (is_joint or has_dense_layer(network))
        self._batch_size = run.data["batch_size"] if is_joint else rows_per_batch(shape)

    @torch.no_grad()
    def __call__(self, image: Tensor, random: np.random.Generator) -> list[Tensor]:
        """Return the scored part of the image, the network's starting signal, and its output.

        If the network takes only the size of a training crop, the image is cut into such tiles.
        """
        step = self._multiple() if self._is_whole else self.side
        height, width = (size - size % step for size in image.shape[2:])
        clean = image[..., :height, :width].expand(-1, self.channels, -1, -1)
        if self._is_whole:
            return [clean, *self._restored(clean, random)]
        parts = [self._restored(p, random) for p in tiles(clean, step).split(self._batch_size)]
        grids = (
            torch.cat(each).unflatten(0, (height // step, -1)) for each in zip(*parts, strict=True)
        )
        return [clean, *(grid.permute(2, 0, 3, 1, 4).reshape(clean.shape) for grid in grids)]

    def _restored(self, clean: Tensor, random: np.random.Generator) -> list[Tensor]:
        device = self.network.dictionaries[0].atoms().device
        batch = self.degradation(clean, random) | self.weights.of({"clean": clean})
        batch = {name: values.to(device) for name, values in batch.items()}
        data, measurement = batch["observed"], self.degradation.measurement(batch)
        output = self.network(data, measurement, weights=weights_in(batch, self.network))
        start = data if measurement is None else measurement.starting_signal(data, batch["clean"])
        return [start.cpu(), output.real.cpu()]

    def _multiple(self) -> int:
        strides = (math.lcm(*getattr(each, "stride", ())) for each in self.network.dictionaries)
        return math.lcm(math.prod(strides), self.degradation.size_multiple)
