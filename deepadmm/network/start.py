"""Checking the signal and the weights, and building the state that the iterations start from."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary, Dictionary
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.layers import ADMMIteration
from deepadmm.layers.stage import Stage
from deepadmm.layers.state import ADMMState, Observation, Weights, weights_of
from deepadmm.layers.top_k_iteration import TopKZUpdate
from deepadmm.layers.z_update import is_standard, penalty_of
from deepadmm.measurements import Blur, Measurement
from deepadmm.penalties.groups import Groups
from deepadmm.utils.checks import floating_tensor, readable_now, require_finite
from deepadmm.utils.tensors import per_atom, zero_code

STARTS = ("zero", "forward")
_FORWARD_STEP = 0.5


def observe(data: Tensor, measurement: Measurement | None, atoms: Tensor) -> Observation:
    """Check ``data``, convert it to the network's precision, and zero its unobserved entries."""
    if not isinstance(data, Tensor):
        raise ValueError(f"signal must be a torch.Tensor, got {type(data).__name__}")
    if data.ndim < 2 or not data.shape[0]:
        raise ValueError(f"signal must be a batch of samples, got shape {tuple(data.shape)}")
    if atoms.dtype in (torch.float16, torch.bfloat16):
        raise ValueError(f"the network is {atoms.dtype}: keep it in float32, and use autocast")
    if data.device != atoms.device:
        raise ValueError(f"signal is on {data.device}, and the network on {atoms.device}")
    if measurement is not None and not isinstance(measurement, Measurement):
        raise ValueError(f"measurement must be a Measurement, such as Mask(mask): {measurement!r}")
    if data.is_complex() and not atoms.is_complex() and measurement is None:
        raise ValueError("signal is complex and the dictionary is real: make it with complex=True")

    data = data.to(torch.promote_types(atoms.dtype, torch.cfloat) if data.is_complex() else atoms)
    if measurement is not None:
        measurement = measurement.placed_like(data)
        data = measurement.observed(data)
    if readable_now(data):
        require_finite("signal", data)
    if measurement is not None:
        measurement.check_data_term(data)
    return Observation(data, measurement)


def initial_state(
    dictionaries: Sequence[Dictionary],
    observation: Observation,
    rho: Tensor,
    *,
    for_solving: bool = False,
) -> ADMMState:
    """Return the state with ``z₀ = Wᴴs`` and everything else zero.

    With ``for_solving``, the codes take no memory. Otherwise a measurement may choose a better z₀.
    """
    data, measurement, _ = observation
    signal, signal_dual = data, None
    if measurement is not None:
        first = measurement.adjoint_like if for_solving else measurement.starting_signal
        signal = first(data, dictionaries[0].atoms())
        measured = measurement(signal.detach())
        if data.is_complex() and not measured.is_complex():
            raise ValueError("signal is complex, but the dictionary and the measurement are real")
        if isinstance(measurement, Blur) and isinstance(dictionaries[0], ConvDictionary):
            _require_channels_apart(measurement, signal)
        if measurement.needs_signal_dual:
            is_sampled = measurement.is_sampled
            whole = measurement.sampled_form(signal).spread(measured) if is_sampled else measured
            signal_dual = torch.zeros_like(whole)

    codes, shape = [], tuple(signal.shape[1:])
    for layer, dictionary in enumerate(dictionaries):
        try:
            shape = dictionary.code_shape(shape)
        except ValueError as error:
            if not layer:
                raise
            raise ValueError(
                f"dictionaries[{layer}] does not fit the code of the layer before it: its {error}"
            ) from None
        full = (signal.shape[0], *shape)
        codes.append(signal.new_zeros(()).expand(full) if for_solving else zero_code(full, signal))
    return ADMMState(signal, tuple(codes), signal_dual, tuple(codes), rho)


def fed_forward(stage: ADMMIteration, state: ADMMState, observation: Observation) -> ADMMState:
    """Set ``R⁻¹z_ℓ = shrink(D̄ᴴz_{ℓ−1}, Rb/μ) / 2`` for each layer in turn. The duals stay zero.

    This is one proximal-gradient step from zero on each layer's own terms.
    """
    mu, gamma = stage.mu(), stage.gamma()
    codes = [state.signal if gamma is None else high_pass(state.signal, gamma)]
    for layer, (norms, operator) in enumerate(stage.scaled_dictionaries(state)):
        correlations = operator.analyse_whole(codes[-1])
        norms = per_atom(norms, correlations)
        gain = _FORWARD_STEP / norms
        step, weights = gain / (mu[layer] * norms), weights_of(observation.weights, layer)
        codes.append(stage.z_updates[layer](correlations * gain, step, *weights))
    return ADMMState(state.signal, tuple(codes[1:]), state.signal_dual, state.duals, state.rho)


def _require_channels_apart(blur: Blur, signal: Tensor) -> None:
    """Refuse a blur that would read (batch, channels, length) as (batch, H, W)."""
    if signal.ndim == 3 and len(blur.convolved_axes(signal)) == 2 and len(blur.kernel) > 1:
        raise ValueError(
            f"kernel of shape {tuple(blur.kernel.shape)} would mix the channels of a signal of "
            f"shape {tuple(signal.shape)}: filters need (batch, channels, *size), and a kernel "
            "for each channel is (channels, taps) with fewer taps than the signal is long"
        )


def with_weights(
    observation: Observation, weights: Weights, stage: Stage, state: ADMMState
) -> Observation:
    """Add ``weights`` to the observation, with the codes' axes, device and precision."""
    if weights is None:
        return observation
    fitted = checked_weights(weights, stage, state.codes)
    is_weighted = any(each is not None for each in fitted)
    return Observation(observation.data, observation.measurement, fitted if is_weighted else ())


def checked_weights(
    weights: Weights, stage: Stage, codes: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """Return None or a tensor for each layer, with the axes, device and precision of its code."""
    given = list(weights) if isinstance(weights, (list, tuple)) else [weights]
    if len(given) != len(codes):
        raise ValueError(
            f"weights must be a list of {len(codes)}, with a tensor or None for each layer"
            if len(codes) > 1
            else f"weights must be one tensor for the one layer, got a list of {len(given)}"
        )
    return tuple(
        None if each is None else _layer_weights(each, code, update)
        for each, code, update in zip(given, codes, stage.z_updates, strict=True)
    )


def _layer_weights(values: Any, code: Tensor, update: nn.Module) -> Tensor:
    if not (is_standard(update) or isinstance(update, TopKZUpdate)):
        raise ValueError(
            "weights multiply the threshold, which a z-update of your own does not use"
        )
    try:
        weights = values if isinstance(values, Tensor) else floating_tensor("weights", values)
    except TypeError:
        raise ValueError(f"weights must be a tensor, got {type(values).__name__}") from None
    sizes = zip(weights.shape[::-1], code.shape[::-1], strict=False)
    if weights.ndim > code.ndim or any(own != 1 and own != size for own, size in sizes):
        raise ValueError(
            f"weights of shape {tuple(weights.shape)} do not broadcast to the code, "
            f"{tuple(code.shape)}: axes line up from the end"
        )
    if weights.is_complex():
        raise ValueError("weights must be real")
    weights = weights.reshape(*[1] * (code.ndim - weights.ndim), *weights.shape)
    if readable_now(weights):
        _check_weights(weights.detach(), penalty_of(update).groups)
    return weights.to(code.real)


def _check_weights(weights: Tensor, groups: Groups) -> None:
    require_finite("weights", weights)
    if (weights < 0).any():
        raise ValueError(f"weights must be zero or positive, and one is {weights.min():.3g}")
    if groups.joint and not torch.equal(weights, weights[:1].expand_as(weights)):
        raise ValueError("Joint shrinks all the samples together, so their weights must be equal")
    if groups.size > 1 and weights.shape[1] > 1:
        runs = weights.unflatten(1, (-1, groups.size))
        if (runs != runs[:, :, :1]).any():
            raise ValueError(
                f"Group shrinks runs of {groups.size} atoms together: their weights must be equal"
            )
