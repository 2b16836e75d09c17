"""A model's first weights, which come from a saved model or from the training data."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging.colour import from_opponent
from deepadmm.imaging.models import Denoiser, has_context, network_of
from deepadmm.imaging.models.measured import MeasuredModel
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.training.callbacks.dead_atoms import initialise_atoms, replace_dead_atoms
from deepadmm.training.config.network import NetworkConfig, codes_jointly
from deepadmm.training.datamodule import Signals
from deepadmm.training.models import network_input
from deepadmm.training.optim.equivariance import TURNS

# Calibration uses this many signal entries or this many samples, whichever is reached first.
_CALIBRATION_ENTRIES, _CALIBRATION_SAMPLES = 2**15, 256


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
        if any(densities[:index]):
            batch, later = calibration_batch(network, data), [None] * (len(densities) - index)
            inputs = batch["observed"], data.degradation.measurement(batch)
            shares, weights = [*densities[:index], *later], weights_in(batch, network)
            network.calibrate(*inputs, density=shares, weights=weights)
        if index:
            replace_dead_atoms(network, index, data)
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
