"""The weights that ``model.start_from`` names."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from deepadmm.imaging.models import Denoiser, network_of
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.training.colouring import coloured_weights


def take_weights(model: nn.Module, name: str) -> bool:
    """Give ``model`` a saved model's weights. False if only its network's apply."""
    for source in _meanings(name):
        target = model
        if _kind(source) != _kind(target):
            source, target = network_of(source), network_of(target)
        if _shapes(source.state_dict()) == _shapes(target.state_dict()):
            target.load_state_dict(source.state_dict())
            return target is model
    network = network_of(model)
    weights = coloured_weights(network_of(load(name)), network)
    if weights is not None and _shapes(weights) == _shapes(network.state_dict()):
        network.load_state_dict(weights)
        return False
    raise ValueError(f"model.start_from: {name} is not the network of this config")


def _meanings(name: str) -> Iterator[nn.Module]:
    """The models that ``start_from`` may mean. A config of the first release means its own."""
    model = load(name)
    if isinstance(model, Denoiser) and model.colour is not None:
        yield model.colour
        del model.rgb
    yield model
    if f"{name}-v1" in PRETRAINED:
        yield load(f"{name}-v1")


def _kind(model: nn.Module) -> tuple[object, ...]:
    return type(model), getattr(model, "classes", None), getattr(model, "learned_update", None)


def _shapes(weights: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}
