"""Each layer's share of nonzero codes: set before training, and watched during it."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging import MriReconstructor, Reconstructor
from deepadmm.imaging.models import ImageModel, network_of
from deepadmm.measurements import Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.calibration import nonzero_shares
from deepadmm.training.objectives import restore

# Enough to calibrate on: this many signal entries, or else this many samples.
_ENOUGH_ENTRIES, _ENOUGH_SAMPLES = 2**15, 256


def first_samples(draw: Callable[[int], Batch]) -> Batch:
    """The first few batches as one."""
    first = draw(0)
    clean = first["clean"]
    count = min(-(-_ENOUGH_ENTRIES // clean.numel()), -(-_ENOUGH_SAMPLES // len(clean)))
    batches = [first, *map(draw, range(1, count))]
    return {name: torch.cat([batch[name] for batch in batches]) for name in first}


@torch.no_grad()
def network_input(
    model: nn.Module, batch: Batch, measurement: Measurement | None
) -> tuple[Tensor, Measurement | None]:
    """What the network inside ``model`` is given: an image model centres and scales it first."""
    if not isinstance(model, ImageModel):
        return batch["observed"], measurement
    calls: list[tuple[Any, ...]] = []
    with model.network.register_forward_pre_hook(lambda _, arguments: calls.append(arguments)):
        restore(model, batch, measurement)
    signal, own_measurement, *_ = (*calls[0], None)
    return signal, own_measurement


class SparsityWatch(Callback):
    """Logs the shares on the first validation batch, and warns once of each dead layer."""

    def __init__(self) -> None:
        self._shares: list[float] = []
        self._reported: set[int] = set()

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Batch, _: int) -> None:
        if not self._shares:  # a dead layer should not have to wait for the first validation
            self._look(trainer, learner, batch)

    def on_validation_batch_start(
        self, trainer: Trainer, learner: Any, batch: Batch, index: int, *_: Any
    ) -> None:
        if not index:
            self._look(trainer, learner, batch)

    def on_validation_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        for layer, share in enumerate(self._shares, start=1):
            learner.log(f"val_nonzero_{layer}", share)

    @torch.no_grad()
    def _look(self, trainer: Trainer, learner: Any, batch: Batch) -> None:
        """In eval mode, where a user's own module neither draws numbers nor keeps statistics."""
        model, network = learner.model, network_of(learner.model)
        modes = {module: module.training for module in model.modules()}
        model.eval()
        try:
            measurement = learner.degradation.measurement(batch)
            self._shares = nonzero_shares(_codes(model, batch, measurement))
        finally:
            for module, mode in modes.items():
                module.training = mode
        for layer, share in enumerate(self._shares, start=1):
            if not share and layer not in self._reported and trainer.is_global_zero:
                self._reported.add(layer)
                warnings.warn(_dead_layer(network, layer, trainer.global_step), stacklevel=1)


def _codes(model: nn.Module, batch: Batch, measurement: Any) -> tuple[Tensor, ...]:
    if isinstance(model, Reconstructor):
        return model.encode(batch["observed"], measurement, batch["sigma"])
    if isinstance(model, MriReconstructor):
        return model.encode(batch["observed"], batch["mask"], sigma=batch["sigma"])
    network, given = network_of(model), network_input(model, batch, measurement)
    return network.encode(*given, weights=weights_in(batch, network))


def _dead_layer(network: ADMMNet, layer: int, step: int) -> str:
    remedy = "Give it threshold: auto, or a lower one, in model.network.layers"
    if network.start == "zero" and layer > network.iterations:
        remedy = (
            f"From zero, the signal takes {layer} iterations to reach it, and there are "
            f"{network.iterations}. Set model.network.start=forward"
        )
    elif network.start == "zero" and layer > 1:
        remedy += ", and set model.network.start=forward"
    if step:
        remedy += ". If it died in training, lower model.scalar_learning_rate"
    return (
        f"layer {layer} is dead at step {step}: all its codes are zero, so they carry neither "
        f"signal nor gradient. {remedy}."
    )
