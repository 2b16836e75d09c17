"""What a model takes from the data before its first step: atoms, thresholds and a head's unit."""

from collections.abc import Callable, Iterator

from torch import nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging.models import network_of
from deepadmm.imaging.models.measured import MeasuredModel
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.training.callbacks.dead_atoms import revive, start_from_data
from deepadmm.training.callbacks.sparsity import first_samples, network_input
from deepadmm.training.config.network import NetworkConfig, codes_jointly
from deepadmm.training.datamodule import Signals

# The training batches from a given number on, placed like the model.
Batches = Callable[[int], Iterator[Batch]]


def adapt_to_data(
    model: nn.Module,
    config: NetworkConfig,
    data: Signals,
    batches: Batches,
    *,
    is_new: bool,
    draws_atoms: bool,
) -> None:
    """Only a network that ``is_new`` gets atoms and thresholds."""
    network, densities = network_of(model), config.densities()
    calibrates = is_new and any(each is not None for each in densities)
    if calibrates and isinstance(model, MeasuredModel):
        raise ValueError("threshold 'auto' does not apply: this model's is in units of its level")
    if is_new and draws_atoms:
        _draw_atoms(network, config, data, batches)
    if not calibrates and not isinstance(model, Classifier):
        return
    batch = _first_samples(network, data)
    given = network_input(model, batch, data.degradation.measurement(batch))
    if calibrates:
        network.calibrate(*given, density=densities, weights=weights_in(batch, network))
    if isinstance(model, Classifier):
        model.measure_unit(*given)


def _draw_atoms(network: ADMMNet, config: NetworkConfig, data: Signals, batches: Batches) -> None:
    """A deeper layer starts from codes, so the layers before it are made ready first."""
    densities = config.densities()
    for index, layer in enumerate(config.layers):
        if layer.init != "random":
            continue
        if any(densities[:index]):
            batch, later = _first_samples(network, data), [None] * (len(densities) - index)
            given = batch["observed"], data.degradation.measurement(batch)
            shares, weights = [*densities[:index], *later], weights_in(batch, network)
            network.calibrate(*given, density=shares, weights=weights)
        if index:
            revive(network, index, batches(0), data.degradation)
        start_from_data(network, index, batches(0), data.degradation)


def _first_samples(network: ADMMNet, data: Signals) -> Batch:
    """Under Joint, a larger batch would need other thresholds."""
    return data.batch(0) if codes_jointly(network) else first_samples(data.batch)
