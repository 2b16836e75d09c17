"""The objective that a network minimises."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from deepadmm.dictionaries.smooth import misfit
from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.state import Observation, weights_of
from deepadmm.layers.z_update import has_value


def objective(
    stage: ADMMIteration, state: ADMMState, observation: Observation, fits: Sequence[Tensor]
) -> Tensor:
    """Return ``Σ_ℓ μ_ℓ/2 ‖z_{ℓ−1} − fit_ℓ‖² + penalty(z_ℓ)`` plus any data term, (batch,).

    ``fits`` are the ``D_ℓ z_ℓ``. The value is NaN if a user's z-update has no ``penalty`` method.
    A smooth part takes its optimal value. The data term's minimum is subtracted from it.
    """
    total, signals = _data_term(observation, state.signal), (state.signal, *state.codes[:-1])
    for layer, parts in enumerate(zip(signals, state.codes, fits, strict=True)):
        total = total + layer_terms(stage, layer, *parts, observation)
    return total


def layer_terms(
    stage: ADMMIteration,
    layer: int,
    signal: Tensor,
    code: Tensor,
    fit: Tensor,
    observation: Observation,
) -> Tensor:
    energy = misfit(signal - fit.reshape(signal.shape), None if layer else stage.gamma())
    total: Tensor = stage.mu()[layer] / 2 * energy + penalty_term(stage, layer, code, observation)
    return total


def penalty_term(
    stage: ADMMIteration, layer: int, code: Tensor, observation: Observation
) -> Tensor | float:
    update: Any = stage.z_updates[layer]
    weights = weights_of(observation.weights, layer)
    return cast(Tensor, update.penalty(code, *weights)) if has_value(update) else torch.nan


def _data_term(observation: Observation, signal: Tensor) -> Tensor:
    """Return ``f(Wz₀)`` minus the minimum of f, or zeros for a constraint."""
    data, measurement, _ = observation
    if measurement is None or measurement.weight is None:
        return signal.real.new_zeros(signal.shape[0])
    return measurement.loss_on(data).value(measurement(signal))
