"""Fixed iterations of one layer without gradients, on a coder."""

import itertools
from collections.abc import Iterable, Iterator
from typing import cast

from torch import Tensor

from deepadmm.backends.coder import Coder, StepSizes
from deepadmm.backends.in_place import InPlaceCoder
from deepadmm.backends.magnitudes import overflow_guard
from deepadmm.backends.select import fixed_coder, layer_of
from deepadmm.layers import ADMMIteration, ADMMState, DualUpdate
from deepadmm.layers.state import Factors, Observation

Schedule = Iterable[tuple[ADMMIteration, Factors]]

# Steps that are alike go together, which keeps samples in the cache. A coder is reviewed between.
_FIRST_RUN, _LONGEST_RUN = 3, 32


def infer(
    schedule: Schedule, state: ADMMState, observation: Observation, planned: int | None
) -> ADMMState:
    """``planned`` is the count of iterations, if they start from zero and share one dictionary."""
    coder: Coder | None = None
    gain: Tensor | float = 1.0
    # InPlaceCoder holds its samples multiplied by the penalty, which so keeps huge ones in range.
    # It saves a pass over the codes if it meets the same penalty and norms again.
    unit = overflow_guard(state.signal)
    penalty, prepared = state.rho.new_full((), unit), None
    for stage, factors, steps in _runs(schedule, observation):
        if prepared is None or prepared[0] is not stage or prepared[1] is not factors:
            prepared = stage, factors
            (ridge,), norms = factors.ridges, factors.norms[0].flatten()
            layer = layer_of(stage, 0, ridge.operator, norms, state.codes[0].shape)
            bounds, alpha = layer.bounds / (factors.rho * layer.mu), stage.relaxation()
            bounds = bounds if unit == 1 else bounds * unit
        carry = gain * state.rho / factors.rho
        step_sizes = StepSizes(
            factors.rho, penalty, bounds, alpha, carry, ridge, norms, ridge.smooth
        )
        if coder is None:
            start = state if planned is None else state._replace(codes=(), duals=())
            coder = fixed_coder(layer, start, step_sizes, planned if unit == 1 else None)
        elif coder.needs_fallback:
            coder = InPlaceCoder(coder.layers[0], state.signal, coder.unload())
        operator = ridge.operator if planned is None else coder.layers[0].operator
        if operator is not ridge.operator:
            step_sizes = step_sizes._replace(ridge=None)

        fit = coder.advance(operator.pack(state.signal), step_sizes, steps, measure=False).fit
        fit = fit if observation.measurement is None else operator.unpack(fit)
        state = stage.update_signal(
            state._replace(duals=()).at_rho(factors.rho), fit, observation, factors
        )
        gain = dual_gain(stage)
    assert coder is not None
    codes, (dual,) = coder.unload()
    return state._replace(
        codes=codes, duals=(dual.mul_(gain) if isinstance(gain, Tensor) else dual,)
    )


def dual_gain(stage: ADMMIteration) -> Tensor | float:
    gain = cast(DualUpdate, stage.dual_updates[0]).gain
    return 1.0 if gain is None else cast(Tensor, gain())


def _runs(
    schedule: Schedule, observation: Observation
) -> Iterator[tuple[ADMMIteration, Factors, int]]:
    """Each iteration, and how many times it can run with nothing in between."""
    for stage, group in itertools.groupby(schedule, lambda pair: pair[0]):
        is_alone = observation.measurement is None and not isinstance(dual_gain(stage), Tensor)
        length = _FIRST_RUN if is_alone else 1
        while run := list(itertools.islice(group, length)):
            yield stage, run[0][1], len(run)
            length = min(2 * length, _LONGEST_RUN) if is_alone else 1
