"""The value that a network minimises."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.state import Observation
from deepadmm.solver.tensors import squared_norm


def objective(
    stage: ADMMIteration, state: ADMMState, observation: Observation, fits: Sequence[Tensor]
) -> Tensor:
    """``Σ_ℓ μ_ℓ/2 ‖z_{ℓ−1} − fit_ℓ‖² + penalty(z_ℓ)`` and any noise term, (batch,).

    ``fits`` are the ``D_ℓ z_ℓ``. The value is NaN if a user's z-update has no ``penalty`` method.
    """
    total, signals = noise_term(observation, state.signal), (state.signal, *state.codes[:-1])
    for layer, parts in enumerate(zip(signals, state.codes, fits, strict=True)):
        total = total + layer_terms(stage, layer, *parts)
    return total


def layer_terms(
    stage: ADMMIteration, layer: int, signal: Tensor, code: Tensor, fit: Tensor
) -> Tensor:
    misfit: Tensor = stage.mu()[layer] / 2 * squared_norm(signal - fit.reshape(signal.shape))
    return misfit + penalty_term(stage, layer, code)


def penalty_term(stage: ADMMIteration, layer: int, code: Tensor) -> Tensor | float:
    penalty = getattr(stage.z_updates[layer], "penalty", None)
    return torch.nan if penalty is None else cast(Tensor, penalty(code))


def noise_term(observation: Observation, signal: Tensor) -> Tensor:
    """``μ₀/2 ‖Wz₀ − s‖²``, or zeros."""
    data, measurement = observation
    if measurement is None or measurement.weight is None:
        return signal.real.new_zeros(signal.shape[0])
    return measurement.weight / 2 * squared_norm(measurement(signal) - data)
