"""Which model a config trains, and what each objective asks of it on a batch."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.imaging import (
    CameraDenoiser,
    Denoiser,
    Inpainter,
    JpegRestorer,
    MriReconstructor,
    Reconstructor,
)
from deepadmm.imaging.models import has_context, network_of
from deepadmm.measurements import Blur, Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.network.exact.objective import objective
from deepadmm.network.start import observe
from deepadmm.network.weights import with_weights
from deepadmm.training.config.network import codes_jointly, has_dense_layer
from deepadmm.training.datamodule import Signals
from deepadmm.utils.tensors import squared_norm

_LABEL_SMOOTHING = 0.1


class Outcome(NamedTuple):
    """``cost`` (batch,) is what is minimised; ``output`` should match ``truth``."""

    cost: Tensor
    output: Tensor
    truth: Tensor


def wrap(network: ADMMNet, objective_name: str, data: Signals, dropout: float = 0.0) -> nn.Module:
    """A classifier, an image model where there is one for the degradation, or the network."""
    config = data.degradation.config
    if objective_name == "classify":
        if data.batch_size < 2:
            raise ValueError("a classifier normalises its batch: data.batch_size must be 2 or more")
        if codes_jointly(network):
            raise ValueError(
                "the objective 'classify' does not go with Joint: a sample's class would depend "
                "on the rest of its batch"
            )
        if data.weights:
            raise ValueError("the objective 'classify' does not go with data.weights")
        return Classifier(network, data.source.signal_shape, data.source.classes, dropout)
    if data.names_labels:
        raise ValueError("data.labels applies only to model.objective 'classify'")
    if objective_name == "dictionary" and {"threshold", "mu", "smooth"} & set(network.learn):
        raise ValueError(
            "the objective 'dictionary' drives threshold, mu and smooth to zero: "
            "take them out of learn"
        )
    if objective_name == "dictionary" and has_context(network):
        raise ValueError("a Context has no objective of its own: train it with 'restore'")
    silent = [each for each in network.last_stage.z_updates if not hasattr(each, "penalty")]
    if objective_name == "dictionary" and silent:
        raise ValueError(
            f"the objective 'dictionary' needs the value of each penalty: give "
            f"{type(silent[0]).__name__} a method penalty(code), or train it with 'restore'"
        )
    if config.measurement in ("assorted", "mri"):
        if objective_name != "restore" or data.high_pass or data.weights:
            raise ValueError(
                f"measurement {config.measurement} needs the objective 'restore', "
                "with no data.high_pass and no data.weights"
            )
        return MriReconstructor(network) if config.measurement == "mri" else Reconstructor(network)
    if objective_name != "restore" or not data.images or data.high_pass:
        return network
    if has_dense_layer(network) or data.weights or config.has_other_noise:
        return network
    if config.measurement is None:
        return CameraDenoiser(network) if config.camera else Denoiser(network)
    if config.measurement == "jpeg":
        return JpegRestorer(network, learned_update=has_context(network))
    is_exact = config.weight is None and config.radius is None
    if config.measurement == "mask" and is_exact and config.file is None:
        return Inpainter(network)
    return network


def restore(model: nn.Module, batch: Batch, measurement: Measurement | None) -> Outcome:
    """The clean signal, from the degraded one."""
    observed, pad = batch["observed"], not model.training
    if isinstance(model, Denoiser):
        output = model(observed, batch["sigma"], pad=pad)
    elif isinstance(model, JpegRestorer) and measurement is not None:
        output = model(measurement.adjoint(observed), batch["table"], pad=pad)
    elif isinstance(model, Reconstructor):
        output = model(observed, measurement, batch["sigma"], pad=pad)
        if isinstance(measurement, Blur):  # what lies outside the picture cannot be known
            return _squared_error(measurement.framed(output), measurement.framed(batch["clean"]))
    elif isinstance(model, MriReconstructor):
        output = model(observed, batch["mask"], sigma=batch["sigma"])
    elif isinstance(model, Inpainter):
        output = model(observed, batch["mask"], pad=pad)
    else:
        output = model(observed, measurement, weights=weights_in(batch, network_of(model)))
    return _squared_error(output, batch["clean"])


def codes(model: nn.Module, batch: Batch, measurement: Measurement | None) -> Outcome:
    """The known codes, as the last layer's."""
    if "codes" not in batch:
        raise ValueError("the objective 'codes' needs data.codes, or data.source 'synthetic'")
    network = network_of(model)
    output = network.deepest_code(batch["observed"], measurement, weights_in(batch, network))
    if output.shape != batch["codes"].shape:
        raise ValueError(
            f"the network's codes have shape {tuple(output.shape[1:])}, "
            f"and the known ones {tuple(batch['codes'].shape[1:])}"
        )
    return _squared_error(output, batch["codes"])


def dictionary(model: nn.Module, batch: Batch, measurement: Measurement | None) -> Outcome:
    """The network's own objective, at its own codes."""
    network = network_of(model)
    stage, weights = network.last_stage, weights_in(batch, network)
    # At the optimum the codes' dependence on D adds nothing to the gradient (Danskin's theorem).
    learns_path = bool(network.untied) or set(network.learn) != {"dictionary"}
    with torch.set_grad_enabled(torch.is_grad_enabled() and learns_path):
        state = network.unrolled_state(batch["observed"], measurement, weights)
    fits = [layer(code) for layer, code in zip(network.dictionaries, state.codes, strict=True)]
    observation = observe(batch["observed"], measurement, network.dictionaries[0].atoms())
    cost = objective(stage, state, with_weights(observation, weights, stage, state), fits)
    fit, gamma = fits[0].reshape(batch["clean"].shape), stage.gamma()
    fit = with_smooth_part(fit, state.signal, gamma)
    return Outcome(cost, fit, batch["clean"])


def classify(model: nn.Module, batch: Batch, measurement: Measurement | None) -> Outcome:
    """The cross-entropy of the logits, against smoothed labels."""
    logits, labels = model(batch["observed"], measurement), batch["labels"]
    cost = F.cross_entropy(logits, labels, reduction="none", label_smoothing=_LABEL_SMOOTHING)
    return Outcome(cost, logits, labels)


def check_margin(margin: int, objective_name: str, data: Signals) -> None:
    if margin and (objective_name != "restore" or not data.images):
        raise ValueError("model.margin applies only to the objective 'restore', on images")
    side = data.source.signal_shape[-1]
    if not 0 <= 2 * margin < side:
        raise ValueError(f"model.margin must be from 0 to under half of data.crop, {side}")


def within(outcome: Outcome, margin: int) -> Outcome:
    """The outcome of ``restore``, without ``margin`` pixels at each side."""
    inner = ..., slice(margin, -margin), slice(margin, -margin)
    return _squared_error(outcome.output[inner], outcome.truth[inner])


def _squared_error(output: Tensor, truth: Tensor) -> Outcome:
    return Outcome(squared_norm(output - truth) / truth[0].numel(), output, truth)


OBJECTIVES = {"restore": restore, "codes": codes, "dictionary": dictionary, "classify": classify}
