"""The weights that ``model.start_from`` names."""

from collections.abc import Iterator

import torch
from torch import nn

from deepadmm.imaging.models import Denoiser, has_context, network_of
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.training.grey_to_colour import grown_weights


def take_weights(model: nn.Module, name: str) -> bool:
    """Give ``model`` a saved model's weights. False if only its network's apply."""
    for source in _meanings(name):
        target = model
        if _kind(source) != _kind(target):
            source, target = network_of(source), network_of(target)
        if _shapes(source) == _shapes(target):
            target.load_state_dict(source.state_dict())
            return target is model
    network, grey = network_of(model), network_of(load(name))
    if has_context(grey) and has_context(network) and (weights := grown_weights(grey, network)):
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


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in model.state_dict().items()}
