"""The callbacks that report on a run: its progress, and the sparsity of its codes."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging import MriReconstructor, Reconstructor
from deepadmm.imaging.models import network_of
from deepadmm.network import UnrolledNetwork
from deepadmm.network.calibration import nonzero_shares
from deepadmm.training.initialisation import network_input


class ProgressLines(ProgressBar):
    """Prints one line for each validation, to a pipe or a log file."""

    def disable(self) -> None:
        """Do nothing. Lightning calls this on every rank but 0, and those never print."""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and trainer.state.fn == "fit":
            scores = (f", {key} {value:.6g}" for key, value in trainer.progress_bar_metrics.items())
            print(f"step {trainer.global_step} of {trainer.max_steps}", *scores, sep="", flush=True)


class StepBar(TQDMProgressBar):
    """Shows a terminal one bar for all steps, because the data has no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

    def on_train_start(self, *arguments: Any) -> None:
        """Start the bar at the current step, which is not 0 in a resumed run."""
        super().on_train_start(*arguments)
        bar = self.train_progress_bar
        bar.total = self.total_train_batches
        bar.n = bar.initial = self.trainer.global_step * self.trainer.accumulate_grad_batches

    def on_train_epoch_start(self, *arguments: Any) -> None:
        super().on_train_epoch_start(*arguments)
        self.train_progress_bar.set_description("Training")

    def init_validation_tqdm(self) -> Any:
        return Tqdm(disable=True)

    init_sanity_tqdm = init_validation_tqdm


class SparsityMonitor(Callback):
    """Logs each layer's fraction of nonzero codes on one batch, and warns once if it is zero."""

    def __init__(self) -> None:
        self._shares: list[float] = []
        self._reported: set[int] = set()

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Batch, _: int) -> None:
        if not self._shares:  # A resumed run reports a dead layer at once, too.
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
        model = learner.model
        modes = {module: module.training for module in model.modules()}
        model.eval()
        try:
            measurement = learner.data.degradation.measurement(batch)
            self._shares = nonzero_shares(_codes(model, batch, measurement))
        finally:
            for module, mode in modes.items():
                module.training = mode
        for layer, share in enumerate(self._shares, start=1):
            if not share and layer not in self._reported and trainer.is_global_zero:
                self._reported.add(layer)
                _warn_of_dead_layer(network_of(model), layer, trainer.global_step)


def _codes(model: nn.Module, batch: Batch, measurement: Any) -> tuple[Tensor, ...]:
    # The reconstructors change their network's input at every iteration.
    if isinstance(model, Reconstructor):
        return model.encode(batch["observed"], measurement, batch["sigma"])
    if isinstance(model, MriReconstructor):
        given = batch["observed"], measurement.mask, measurement.coils
        return model.encode(*given, centred=measurement.centred, sigma=batch["sigma"])
    network, inputs = network_of(model), network_input(model, batch, measurement)
    return network.encode(*inputs, weights=weights_in(batch, network))


def _warn_of_dead_layer(network: UnrolledNetwork, layer: int, step: int) -> None:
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
    warnings.warn(
        f"layer {layer} is dead at step {step}: all its codes are zero, so no signal or gradient "
        f"passes through it. {remedy}.",
        stacklevel=1,
    )
