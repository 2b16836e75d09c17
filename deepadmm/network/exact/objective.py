"""The value that a network minimises."""

from collections.abc import Sequence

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
    data, measurement = observation
    mu, signals = stage.mu(), (state.signal, *state.codes)
    total = mu.new_zeros(len(data))
    for layer, (fit, update) in enumerate(zip(fits, stage.z_updates, strict=True)):
        signal, penalty = signals[layer], getattr(update, "penalty", None)
        total = total + mu[layer] / 2 * squared_norm(signal - fit.reshape(signal.shape))
        total = total + (torch.nan if penalty is None else penalty(state.codes[layer]))
    if measurement is not None and measurement.weight is not None:
        total = total + measurement.weight / 2 * squared_norm(measurement(state.signal) - data)
    return total
