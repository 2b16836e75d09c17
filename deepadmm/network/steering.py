"""A network's iterations, on a signal that the caller renews after each.

The caller reads the codes of the same iteration. Under a measurement, ``ADMMNet`` updates z₀ from
the x before them, so its data is heard half as often, and its last shrinkage not at all.
"""

import functools
from collections.abc import Sequence
from typing import cast

from torch import Tensor

from deepadmm.backends.select import is_one_reweighted_layer
from deepadmm.backends.steered import unroll
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.layers import ADMMIteration, XUpdate
from deepadmm.layers.state import ADMMState, Observation, Steer, Steering
from deepadmm.layers.z_update import context_of
from deepadmm.network.gradients.unrolled import scheduler, stepper
from deepadmm.penalties import Context
from deepadmm.utils.tensors import per_sample


def steered(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
    count: int,
    *,
    steer: Steer,
    from_zero: bool,
) -> ADMMState:
    """The iterate after ``count`` iterations."""
    if observation.measurement is not None or len(observation.weights) > 0:
        raise ValueError("steer takes the place of a measurement, and does not go with weights")
    context, code = hinted_context(stages[0]), state.codes[0]
    maps = None if context is None else (len(code), context.width, *code.shape[2:])
    checked = functools.partial(_checked, steer, maps)
    if from_zero and "dictionary" not in untied and is_one_reweighted_layer(stages, state.signal):
        return unroll(scheduler(stages, untied, state, observation)(range(count)), state, checked)
    advance = stepper(stages, untied, state, observation)
    for index in range(count):
        stage, signal = stages[index % len(stages)], state.signal
        state, gamma = advance(state, range(index, index + 1)), stage.gamma()
        fit = cast(XUpdate, stage.x_updates[0]).dictionary(state.codes[0]).reshape(signal.shape)
        fit = with_smooth_part(fit, signal, gamma)
        signal, factor, hint = checked(index, fit)
        state = (state if factor is None else _scaled(state, factor)).with_signal(signal, None)
        state = state if hint is None else _hinted(state, hint)
    return state


def hinted_context(stage: ADMMIteration) -> Context | None:
    """The first layer's, if it keeps the maps that a hint is added to."""
    context = context_of(stage.z_updates[0])
    return context if context is not None and context.remembers else None


def _checked(steer: Steer, maps: tuple[int, ...] | None, index: int, fit: Tensor) -> Steering:
    parts = steer(index, fit)
    if not isinstance(parts, tuple) or len(parts) not in (2, 3) or parts[0].shape != fit.shape:
        raise ValueError(
            f"steer must return a signal of shape {tuple(fit.shape)}, and a factor or None"
        )
    signal, factor, hint = Steering(*parts)
    if hint is not None:
        _check_hint(hint, maps)
    if factor is not None and (
        not isinstance(factor, Tensor) or factor.numel() not in (1, len(fit))
    ):
        raise ValueError(
            "steer's factor must be None, or a tensor of one value or one for each sample"
        )
    return Steering(signal, None if factor is None else per_sample(factor, fit), hint)


def _check_hint(hint: Tensor, maps: tuple[int, ...] | None) -> None:
    if maps is None:
        raise ValueError("steer's hint needs a Context in the first layer, with untied thresholds")
    if not isinstance(hint, Tensor):
        raise ValueError(f"steer's hint must be a tensor, got a {type(hint).__name__}")
    sizes = zip(hint.shape[::-1], maps[::-1], strict=False)
    if hint.ndim > len(maps) or any(size not in (1, whole) for size, whole in sizes):
        raise ValueError(
            f"steer's hint has shape {tuple(hint.shape)}, and the Context's maps {maps}"
        )


def _hinted(state: ADMMState, hint: Tensor) -> ADMMState:
    duals = list(state.duals)
    duals[len(state.codes)] = duals[len(state.codes)] + hint
    return ADMMState(state.signal, state.codes, None, tuple(duals), state.rho)


def _scaled(state: ADMMState, factor: Tensor) -> ADMMState:
    """A Context's maps have no units."""
    layers = len(state.codes)
    codes, duals = (tuple(factor * x for x in each) for each in (state.codes, state.duals[:layers]))
    return ADMMState(state.signal, codes, None, duals + state.duals[layers:], state.rho)
