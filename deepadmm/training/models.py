"""Which model a config trains, and how that model is called on a batch."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from deepadmm import imaging
from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging.models import ImageModel, network_of
from deepadmm.measurements import Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.training.config.network import (
    NetworkConfig,
    build_network,
    codes_jointly,
    has_dense_layer,
)

if TYPE_CHECKING:
    from deepadmm.training.datamodule import Signals
    from deepadmm.training.objectives.base import Objective

ImageModelFactory = Callable[[ADMMNet], ImageModel]
_IMAGE_MODEL_NEEDS = (
    "needs an objective that restores images, without data.high_pass or data.weights"
)


def build_model(
    network_config: NetworkConfig,
    objective: "Objective",
    data: "Signals",
    dropout: float,
    image_model: ImageModelFactory | None,
) -> nn.Module:
    """Return a classifier, an image model, or the bare network."""
    degradation, classifies = data.degradation, "labels" in objective.needs
    network = build_network(network_config, data.source, channels=degradation.network_channels)
    data.adapt_to(network)
    suits_image_model = (
        objective.restores and data.images and not (classifies or data.high_pass or data.weights)
    )
    if image_model is not None and not suits_image_model:
        raise ValueError(f"model.image_model {_IMAGE_MODEL_NEEDS}")
    if classifies:
        return _classifier(network, data, dropout)
    if image_model is not None:
        if not isinstance(own_model := image_model(network), ImageModel):
            raise ValueError("model.image_model must be a subclass of ImageModel")
        return own_model
    if degradation.needs_image_model and not suits_image_model:
        raise ValueError(f"this data.degradation {_IMAGE_MODEL_NEEDS}")
    if not degradation.needs_image_model and (not suits_image_model or has_dense_layer(network)):
        return network
    model = degradation.image_model(network)
    return network if model is None else model


def _classifier(network: ADMMNet, data: "Signals", dropout: float) -> Classifier:
    if data.batch_size < 2:
        raise ValueError("a classifier uses batch normalisation: data.batch_size must be 2 or more")
    if codes_jointly(network):
        raise ValueError(
            "a classifier does not go with Joint: a sample's class would depend on its batch"
        )
    if data.weights:
        raise ValueError("a classifier does not go with data.weights")
    return Classifier(network, data.source.signal_shape, data.source.classes, dropout)


@torch.no_grad()
def network_input(
    model: nn.Module, batch: Batch, measurement: Measurement | None
) -> tuple[Tensor, Measurement | None]:
    """Return the input of the model's network. An image model centres and scales it first."""
    if not isinstance(model, ImageModel):
        return batch["observed"], measurement
    calls: list[tuple[Any, ...]] = []
    with model.network.register_forward_pre_hook(lambda _, arguments: calls.append(arguments)):
        model.predict_batch(batch, measurement)
    if not calls or not calls[0]:
        raise ValueError(f"to be trained, {type(model).__name__} must call self.network(signal)")
    signal, own_measurement, *_ = (*calls[0], None)
    return signal, own_measurement


def model_codes(model: nn.Module, batch: Batch, measurement: Any) -> tuple[Tensor, ...]:
    """Return each layer's sparse code."""
    if isinstance(model, imaging.Reconstructor):
        return model.encode(batch["observed"], measurement, batch["sigma"])
    if isinstance(model, imaging.MriReconstructor):
        return model.encode(batch["observed"], batch["mask"], sigma=batch["sigma"])
    network, inputs = network_of(model), network_input(model, batch, measurement)
    return network.encode(*inputs, weights=weights_in(batch, network))
