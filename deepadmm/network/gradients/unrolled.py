"""A fixed number of iterations."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import nn

from deepadmm.backends import fused, reweighted
from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.backends.inference import Schedule, infer
from deepadmm.backends.select import is_one_plain_layer, is_one_reweighted_layer
from deepadmm.layers import ADMMIteration, XUpdate
from deepadmm.layers.state import ADMMState, Factors, Observation

Advance = Callable[[ADMMState, range], ADMMState]


def scheduler(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
) -> Callable[[range], Schedule]:
    """From iterations to their stages and factors. Each distinct (D, ρ) is factorised once."""
    scaled = None if "dictionary" in untied else stages[0].scaled_dictionaries(state)

    def factorise(stage: ADMMIteration) -> Factors:
        rho = stage.rho() if "rho" in untied else state.rho
        return stage.factorise(state, observation, scaled or stage.scaled_dictionaries(state), rho)

    shared = None if {"dictionary", "rho", "mu", "smooth"} & set(untied) else factorise(stages[0])

    def schedule(iterations: range) -> Schedule:
        chosen = (stages[index % len(stages)] for index in iterations)
        return ((stage, shared or factorise(stage)) for stage in chosen)

    return schedule


def stepper(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
    *,
    from_zero: bool = False,
    deepest_only: bool = False,
) -> Advance:
    """A function that runs a range of iterations.

    With ``deepest_only``, the last code is all that is right at the end of the range.
    """
    schedule_of = scheduler(stages, untied, state, observation)
    fuse = len(observation.weights) == 0 and is_one_plain_layer(stages, state.signal)
    reweight = len(observation.weights) == 0 and is_one_reweighted_layer(stages, state.signal)
    prune = deepest_only and layers_can_be_skipped(stages)

    def advance(current: ADMMState, iterations: range) -> ADMMState:
        schedule = schedule_of(iterations)
        if reweight and iterations:
            return reweighted.unroll(
                schedule,
                current,
                observation,
                from_zero=from_zero,
                atoms_change="dictionary" in untied,
            )
        if fuse and iterations:
            if torch.is_grad_enabled():
                return fused.unroll(schedule, current, observation)
            is_planned = from_zero and "dictionary" not in untied
            return infer(schedule, current, observation, len(iterations) if is_planned else None)
        for done, (stage, factors) in enumerate(schedule):
            # A change travels one layer in each iteration, so the last few need only the deep ones.
            first = len(current.codes) - (len(iterations) - done)
            if prune and first >= 0:
                current, _ = stage.update_codes(current.at_rho(factors.rho), factors, first)
            else:
                current = stage(current, observation, factors)
        return current

    return advance


def unrolled(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
    iterations: int,
    **shortcuts: bool,
) -> ADMMState:
    """Keeping every iteration's graph if there is one. The ``shortcuts`` are ``stepper``'s."""
    wants_graph = torch.is_grad_enabled() and not _is_all_constant(stages, state, observation)
    with torch.set_grad_enabled(wants_graph):
        return stepper(stages, untied, state, observation, **shortcuts)(state, range(iterations))


def _is_all_constant(
    stages: Sequence[ADMMIteration], state: ADMMState, observation: Observation
) -> bool:
    """Whether no gradient could flow. A user's code might use tensors that cannot be seen here."""
    data, measurement, weights = observation
    if data.requires_grad or len(weights) > 0 or not is_one_plain_layer(stages, state.signal):
        return False
    if measurement is not None and not measurement.closed_form_holds():
        return False
    if not all(cast(XUpdate, s.x_updates[0]).dictionary.closed_form_holds() for s in stages):
        return False
    modules = nn.ModuleList([*stages] if measurement is None else [*stages, measurement])
    return not any(each.requires_grad for each in (*modules.parameters(), *modules.buffers()))
