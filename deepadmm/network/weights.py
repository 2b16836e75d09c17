"""Checking the weights by which a caller multiplies the thresholds."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from deepadmm.layers import ADMMIteration
from deepadmm.layers.state import ADMMState, Observation
from deepadmm.layers.z_update import is_standard, penalty_of
from deepadmm.utils.checks import floating_tensor, readable_now, require_finite

Weights = Tensor | Sequence[Tensor | None] | None


def with_weights(
    observation: Observation, weights: Weights, stage: ADMMIteration, state: ADMMState
) -> Observation:
    """Add ``weights`` to the observation, with the codes' axes, device and precision."""
    if weights is None:
        return observation
    given = list(weights) if isinstance(weights, (list, tuple)) else [weights]
    if len(given) != len(state.codes):
        raise ValueError(
            f"weights must be a list of {len(state.codes)}, with a tensor or None for each layer"
            if len(state.codes) > 1
            else f"weights must be one tensor for the one layer, got a list of {len(given)}"
        )
    fitted = tuple(
        None if each is None else _fitted(each, code, update)
        for each, code, update in zip(given, state.codes, stage.z_updates, strict=True)
    )
    if all(each is None for each in fitted):
        return observation
    return Observation(observation.data, observation.measurement, fitted)


def _fitted(values: Any, code: Tensor, update: nn.Module) -> Tensor:
    if not is_standard(update):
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
        _check_values(weights.detach(), update)
    return weights.to(code.real)


def _check_values(weights: Tensor, update: nn.Module) -> None:
    groups = penalty_of(update).groups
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
