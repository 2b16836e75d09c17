"""A fixed number of iterations."""

from collections.abc import Callable, Sequence

import torch

from deepadmm.fast import fused
from deepadmm.layers import ADMMIteration
from deepadmm.layers.state import ADMMState, Factors, Observation

Advance = Callable[[ADMMState, range], ADMMState]


def stepper(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
) -> Advance:
    """A function that runs a range of iterations. Each distinct (D, ρ) is factorised once."""
    scaled = None if "dictionary" in untied else stages[0].scaled_dictionaries(state)

    def factorise(stage: ADMMIteration) -> Factors:
        rho = stage.rho() if "rho" in untied else state.rho
        return stage.factorise(state, observation, scaled or stage.scaled_dictionaries(state), rho)

    shared = None if {"dictionary", "rho", "mu"} & set(untied) else factorise(stages[0])

    fuse = fused.can_stand_in(stages, state)

    def advance(current: ADMMState, iterations: range) -> ADMMState:
        chosen = (stages[index % len(stages)] for index in iterations)
        schedule = ((stage, shared or factorise(stage)) for stage in chosen)
        if fuse and iterations:
            run = fused.unroll if torch.is_grad_enabled() else fused.infer
            return run(schedule, current, observation)
        for stage, factors in schedule:
            current = stage(current, observation, factors)
        return current

    return advance


def unrolled(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
    iterations: int,
) -> ADMMState:
    """Keep every iteration's graph."""
    return stepper(stages, untied, state, observation)(state, range(iterations))
