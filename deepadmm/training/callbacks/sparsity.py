"""The callback that logs each layer's fraction of nonzero codes."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from deepadmm.data.degradations import Batch
from deepadmm.imaging.models import network_of
from deepadmm.network import ADMMNet
from deepadmm.network.calibration import nonzero_shares
from deepadmm.training.models import model_codes


class SparsityMonitor(Callback):
    """Logs the fractions on the first validation batch, and warns once about each dead layer."""

    def __init__(self) -> None:
        self._shares: list[float] = []
        self._reported: set[int] = set()

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Batch, _: int) -> None:
        if not self._shares:  # Report a dead layer at once, not at the first validation.
            self._measure(trainer, learner, batch)

    def on_validation_batch_start(
        self, trainer: Trainer, learner: Any, batch: Batch, index: int, *_: Any
    ) -> None:
        if not index:
            self._measure(trainer, learner, batch)

    def on_validation_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        for layer, share in enumerate(self._shares, start=1):
            learner.log(f"val_nonzero_{layer}", share)

    @torch.no_grad()
    def _measure(self, trainer: Trainer, learner: Any, batch: Batch) -> None:
        """Run in eval mode, so that no module draws random numbers or updates statistics."""
        model, network = learner.model, network_of(learner.model)
        modes = {module: module.training for module in model.modules()}
        model.eval()
        try:
            measurement = learner.data.degradation.measurement(batch)
            self._shares = nonzero_shares(model_codes(model, batch, measurement))
        finally:
            for module, mode in modes.items():
                module.training = mode
        for layer, share in enumerate(self._shares, start=1):
            if not share and layer not in self._reported and trainer.is_global_zero:
                self._reported.add(layer)
                warnings.warn(
                    _dead_layer_warning(network, layer, trainer.global_step), stacklevel=1
                )


def _dead_layer_warning(network: ADMMNet, layer: int, step: int) -> str:
    remedy = "Give it threshold: auto, or a lower one, in model.network.layers"
    if network.start == "zero" and layer > network.iterations:
        remedy = (
            f"From a zero start, the signal takes {layer} iterations to reach it, and there are "
            f"{network.iterations}. Set model.network.start=forward"
        )
    elif network.start == "zero" and layer > 1:
        remedy += ", and set model.network.start=forward"
    if step:
        remedy += ". If it died in training, lower model.scalar_learning_rate"
    return (
        f"layer {layer} is dead at step {step}: all its codes are zero, so no signal or gradient "
        f"passes through it. {remedy}."
    )
