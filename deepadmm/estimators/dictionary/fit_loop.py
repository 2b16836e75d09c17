"""The loop of rounds in ``fit``, and its stopping rule."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from deepadmm.estimators.dictionary.coding import Batch, gain_scale
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.signals import Array, BatchSampler

# Convergence is judged over this last fraction of the rounds, and over at least this many.
_RECENT_SHARE, _MIN_ROUNDS = 1 / 3, 10
# New atoms need time to converge, so renewals end after this fraction of the rounds or the time.
_RENEWAL_SHARE = 2 / 3
# With fewer batches, noise in the score would stop some streams early.
_ROUNDS_PER_SCORE, _BATCHES_SCORED = 50, 4
_BATCHES_SHOWN = 16
_RESUMING_ITERATIONS = 60


class Limits(NamedTuple):
    """``deadline`` is a reading of ``time.perf_counter``."""

    rounds: int
    tol: float
    deadline: float


@dataclass
class FitState:
    """The best atoms so far, and the objective at each round that was scored.

    ``first_random`` is the generator state from which the monitored batches are drawn.
    A fit ``was_stopped`` if it ran out of time or was told to stop.
    """

    first_random: Mapping[str, Any]
    best: list[Tensor]
    objectives: dict[int, float] = field(default_factory=dict)
    converged: bool = False
    was_stopped: bool = False


def run_rounds(
    learner: Learner,
    state: FitState,
    batches: BatchSampler,
    whole: Array | None,
    limits: Limits,
    after_round: Callable[[float, bool], bool],
) -> None:
    """Run rounds on the full batch ``whole``, or on random batches if it is None.

    A stream is scored on fixed batches, but the displayed objective is that of its latest ones.
    ``after_round(objective / ½‖s‖², is_last)`` returns True to stop the fit.
    """
    monitored = _monitored_batches(learner, state, batches, whole)
    objectives = state.objectives
    energy = sum(batch.energy for batch in monitored)
    lowest = min(objectives.values(), default=math.inf)
    latest: deque[tuple[float, float]] = deque(maxlen=_BATCHES_SHOWN)
    began = time.perf_counter()
    while learner.rounds < limits.rounds and not (state.converged or state.was_stopped):
        is_early = time.perf_counter() - began < (limits.deadline - began) * _RENEWAL_SHARE
        may_renew = is_early and learner.rounds < limits.rounds * _RENEWAL_SHARE
        if whole is None:
            batch = learner.batch(batches.draw(learner.random))
            objective = learner.minibatch_round(batch, batches.batch_size, may_renew=may_renew)
            state.best = learner.atoms
            if learner.rounds % _ROUNDS_PER_SCORE == 0 and limits.tol:
                objectives[learner.rounds] = sum(each.score(state.best) for each in monitored)
            latest.append((objective, batch.energy))
            share = _relative(*map(sum, zip(*latest, strict=True)))
        else:
            objective, atoms = learner.full_batch_round(monitored[0], may_renew=may_renew)
            if objective <= lowest:
                lowest, state.best = objective, atoms
            objectives[learner.rounds], share = lowest, _relative(lowest, energy)
        state.converged = _has_converged(objectives, learner, energy, limits.tol)
        state.was_stopped = time.perf_counter() > limits.deadline
        is_last = state.converged or state.was_stopped or learner.rounds >= limits.rounds
        state.was_stopped |= after_round(share, is_last)
    for layer, values in zip(learner.layers, state.best, strict=True):
        layer.values = layer.ahead = layer.average = values


def _monitored_batches(
    learner: Learner, state: FitState, batches: BatchSampler, whole: Array | None
) -> list[Batch]:
    """Return the batches on which convergence is judged. A resumed fit gets the same ones."""
    if whole is not None:
        batch = learner.batch(whole)
        if learner.rounds:  # a checkpoint holds no codes, so they are recomputed
            batch.code([layer.ahead for layer in learner.layers], _RESUMING_ITERATIONS)
            learner.renewed_at = learner.rounds
        return [batch]
    random = learner.random
    if learner.rounds:
        random = np.random.default_rng(0)
        random.bit_generator.state = state.first_random
    return [learner.batch(batches.draw_nonzero(random)) for _ in range(_BATCHES_SCORED)]


def _relative(objective: float, energy: float) -> float:
    return min(objective / energy, 1.0) if energy else 1.0


def _has_converged(
    objectives: dict[int, float], learner: Learner, energy: float, tol: float
) -> bool:
    now = learner.rounds
    earlier = [n for n in objectives if n <= now - max(_RECENT_SHARE * now, _MIN_ROUNDS)]
    if now not in objectives or not earlier or now - learner.renewed_at < _MIN_ROUNDS:
        return False
    scale = gain_scale(objectives[now], energy)
    return bool(tol) and objectives[earlier[-1]] - objectives[now] <= tol * scale
