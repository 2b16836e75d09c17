"""Building a config's model, with first weights from a saved model or from the training data."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging.colour import from_opponent
from deepadmm.imaging.models import Denoiser, ImageModel, has_context, network_of
from deepadmm.imaging.models.measured import MeasuredModel
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.measurements import Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.training.callbacks.dead_atoms import initialise_atoms, replace_dead_atoms
from deepadmm.training.config.network import (
    NetworkConfig,
    build_network,
    codes_jointly,
    has_dense_layer,
)
from deepadmm.training.datamodule import Signals
from deepadmm.training.objectives.base import Objective
from deepadmm.training.optim.equivariance import TURNS

ImageModelFactory = Callable[[ADMMNet], ImageModel]
_IMAGE_MODEL_NEEDS = (
    "needs an objective that restores images, without data.high_pass or data.weights"
)
# Calibration uses this many signal entries or this many samples, whichever is reached first.
_CALIBRATION_ENTRIES, _CALIBRATION_SAMPLES = 2**15, 256


def build_model(
    network_config: NetworkConfig,
    objective: Objective,
    data: Signals,
    dropout: float,
    image_model: ImageModelFactory | None,
) -> nn.Module:
    """Return a classifier, an image model, or the bare network."""
    degradation, classifies = data.degradation, "labels" in objective.needs
    network = build_network(network_config, data.source, channels=degradation.network_channels)
    objective.check(network)
    data.adapt_to(network)
    restores_images = objective.restores and data.images and not classifies
    suits_image_model = restores_images and not (data.high_pass or data.weights)
    if objective.crop_margin and not restores_images:
        raise ValueError("model.margin applies only to an objective that restores images")
    side = data.source.signal_shape[-1]
    if not 0 <= 2 * objective.crop_margin < side:
        raise ValueError(f"model.margin must be at least 0, and less than half of the crop, {side}")
    if image_model is not None:
        if not suits_image_model:
            raise ValueError(f"model.image_model {_IMAGE_MODEL_NEEDS}")
        if not isinstance(own_model := image_model(network), ImageModel):
            raise ValueError("model.image_model must be a subclass of ImageModel")
        return own_model
    if classifies:
        return _classifier(network, data, dropout)
    if degradation.needs_image_model and not suits_image_model:
        raise ValueError(f"this data.degradation {_IMAGE_MODEL_NEEDS}")
    if degradation.needs_image_model or (suits_image_model and not has_dense_layer(network)):
        return degradation.image_model(network) or network
    return network


def _classifier(network: ADMMNet, data: Signals, dropout: float) -> Classifier:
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


def calibrate_model(model: nn.Module, densities: list[float | None], data: Signals) -> None:
    """Set the threshold of each layer that has a density, and a classifier's input scale."""
    network, calibrates = network_of(model), any(each is not None for each in densities)
    if calibrates and isinstance(model, MeasuredModel):
        raise ValueError("threshold 'auto' does not apply: this model scales its own thresholds")
    if not calibrates and not isinstance(model, Classifier):
        return
    batch = calibration_batch(network, data)
    inputs = network_input(model, batch, data.degradation.measurement(batch))
    if calibrates:
        network.calibrate(*inputs, density=densities, weights=weights_in(batch, network))
    if isinstance(model, Classifier):
        model.measure_unit(*inputs)


def draw_atoms(network: ADMMNet, config: NetworkConfig, data: Signals) -> None:
    """Draw each random layer's atoms from the data, or from the codes of the previous layer."""
    densities = config.densities()
    for index, layer in enumerate(config.layers):
        if layer.init != "random":
            continue
        if index:
            later = [None] * (len(densities) - index)
            calibrate_model(network, [*densities[:index], *later], data)
            replace_dead_atoms(network, data, depth=index)
        initialise_atoms(network, index, data)


def calibration_batch(network: ADMMNet, data: Signals) -> Batch:
    """Join the first few batches. Joint gets only one, since its thresholds depend on the size."""
    first = data.batch(0)
    if codes_jointly(network):
        return first
    clean = first["clean"]
    count = min(-(-_CALIBRATION_ENTRIES // clean.numel()), -(-_CALIBRATION_SAMPLES // len(clean)))
    batches = [first, *map(data.batch, range(1, count))]
    return {name: torch.cat([batch[name] for batch in batches]) for name in first}


def load_weights(model: nn.Module, name: str) -> bool:
    """Load the saved model ``name`` into ``model``. Return False if only the network was loaded."""
    for source in _candidates(name):
        target = model
        if _kind(source) != _kind(target):
            source, target = network_of(source), network_of(target)
        if _shapes(source.state_dict()) == _shapes(target.state_dict()):
            target.load_state_dict(source.state_dict())
            return target is model
    network, grey = network_of(model), network_of(load(name))
    if has_context(grey) and has_context(network) and (weights := grown_weights(grey, network)):
        network.load_state_dict(weights)
        return False
    raise ValueError(f"model.start_from: {name} is not the network of this config")


def _candidates(name: str) -> Iterator[nn.Module]:
    """Yield the models that ``name`` may mean. In older configs, it can mean the "-v1" model."""
    model = load(name)
    if isinstance(model, Denoiser) and model.colour is not None:
        yield model.colour
        del model.rgb
    yield model
    if f"{name}-v1" in PRETRAINED:
        yield load(f"{name}-v1")


def _kind(model: nn.Module) -> tuple[object, ...]:
    return type(model), getattr(model, "classes", None), getattr(model, "learned_update", None)


def _shapes(weights: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}


def grown_weights(grey: ADMMNet, colour: ADMMNet) -> dict[str, Tensor] | None:
    """Return a state dict for ``colour`` made from ``grey``, or None if they do not fit.

    Both must have one layer. The grey atoms act on the luminance. The extra atoms copy the
    smoothest grey ones in each chroma channel, and a Context thresholds them like their originals.
    """
    few, many = (network.dictionaries[0].atoms().detach() for network in (grey, colour))
    if (len(grey.dictionaries), len(colour.dictionaries), few.ndim, many.ndim) != (1, 1, 4, 4):
        return None
    channels, extra = (few.shape[1], many.shape[1]), len(many) - len(few)
    if channels != (1, 3) or extra <= 0 or len(few) % TURNS or extra % (2 * TURNS):
        return None
    copied = _smoothest(few, extra // 2)
    originals = torch.cat([torch.arange(len(few)), copied, copied])
    planes = torch.arange(3).repeat_interleave(torch.tensor([len(few), len(copied), len(copied)]))
    colours = from_opponent(torch.eye(3).to(few)[..., None, None])[planes]
    weights = {k: _grown(k, value, originals, colours) for k, value in grey.state_dict().items()}
    return weights if _shapes(weights) == _shapes(colour.state_dict()) else None


def _smoothest(atoms: Tensor, count: int) -> Tensor:
    """Return the indices of the smoothest atoms, in whole groups of four rotations."""
    down, across = (atoms.diff(dim=axis).square().sum((1, 2, 3)) for axis in (2, 3))
    roughness = ((down + across) / atoms.square().sum((1, 2, 3))).reshape(-1, TURNS).mean(1)
    indices = (TURNS * roughness.argsort()[:, None] + torch.arange(TURNS)).flatten()
    return indices[torch.arange(count) % len(indices)]


def _grown(name: str, value: Tensor, originals: Tensor, colours: Tensor) -> Tensor:
    """Extend one weight. Atom i copies ``originals[i]``, and has the colour ``colours[i]``."""
    if name.endswith("dictionary.weight"):
        return value[originals] * colours
    if name.endswith("gather.weight"):
        return torch.cat([value, 0 * value[:, originals[value.shape[1] :]]], 1)
    is_per_map = ".gather." in name or ".spread." in name
    return value[originals] if ".z_updates." in name and value.ndim and not is_per_map else value
