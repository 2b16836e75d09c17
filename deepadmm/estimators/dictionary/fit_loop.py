"""How long a fit goes on."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from deepadmm.estimators.dictionary.batches import Array, Batches
from deepadmm.estimators.dictionary.coding import Batch, at_stake
from deepadmm.estimators.dictionary.learner import Learner

# Progress is judged over this last share of the rounds, and never over fewer than these.
_LATELY, _LEAST_ROUNDS = 1 / 3, 10
# A new atom needs time to settle, so none comes after this share of the rounds, or of the time.
_RENEWING = 2 / 3
# With fewer batches, the noise of a score would end some streams early.
_ROUNDS_PER_SCORE, _BATCHES_SCORED = 50, 4
_BATCHES_SHOWN = 16
_RESUMING_ITERATIONS = 60


class Limits(NamedTuple):
    """``deadline`` is a reading of ``time.perf_counter``."""

    rounds: int
    tol: float
    deadline: float


class Ending(NamedTuple):
    """A fit that ``was_cut_short`` ran out of time, or was told to stop."""

    converged: bool
    was_cut_short: bool


@dataclass
class Progress:
    """What a fit has found so far. The batches that judge it are drawn from ``first_random``."""

    first_random: Mapping[str, Any]
    best: list[Tensor]
    objectives: dict[int, float] = field(default_factory=dict)


def learn(
    learner: Learner,
    progress: Progress,
    batches: Batches,
    whole: Array | None,
    limits: Limits,
    after_round: Callable[[float, bool], bool],
) -> Ending:
    """Rounds on ``whole``, or else on random batches.

    A stream is judged on batches that are drawn once, and shown by its latest. ``after_round`` gets
    the objective's share of ½‖s‖² and whether the round is the last, and returns True to stop.
    """
    watched, objectives = _watched(learner, progress, batches, whole), progress.objectives
    energy = sum(batch.energy for batch in watched)
    least, converged, is_cut = min(objectives.values(), default=math.inf), False, False
    latest: deque[tuple[float, float]] = deque(maxlen=_BATCHES_SHOWN)
    began = time.perf_counter()
    while learner.rounds < limits.rounds and not (converged or is_cut):
        is_early = time.perf_counter() - began < (limits.deadline - began) * _RENEWING
        may_renew = is_early and learner.rounds < limits.rounds * _RENEWING
        if whole is None:
            batch = learner.batch(batches.draw(learner.random))
            objective = learner.absorb(batch, batches.wanted, may_renew=may_renew)
            progress.best = learner.atoms
            if learner.rounds % _ROUNDS_PER_SCORE == 0 and limits.tol:
                objectives[learner.rounds] = sum(each.score(progress.best) for each in watched)
            latest.append((objective, batch.energy))
            share = _share(*map(sum, zip(*latest, strict=True)))
        else:
            objective, atoms = learner.revisit(watched[0], may_renew=may_renew)
            if objective <= least:
                least, progress.best = objective, atoms
            objectives[learner.rounds], share = least, _share(least, energy)
        converged = _has_settled(objectives, learner, energy, limits.tol)
        is_cut = time.perf_counter() > limits.deadline
        is_cut |= after_round(share, converged or is_cut or learner.rounds >= limits.rounds)
    for layer, values in zip(learner.layers, progress.best, strict=True):
        layer.values = layer.ahead = layer.average = values
    return Ending(converged, is_cut)


def _watched(
    learner: Learner, progress: Progress, batches: Batches, whole: Array | None
) -> list[Batch]:
    """The batches that judge a fit. A resumed one gets those that it had before."""
    if whole is not None:
        batch = learner.batch(whole)
        if learner.rounds:  # the codes were not saved, and must catch up with the atoms
            batch.code([layer.ahead for layer in learner.layers], _RESUMING_ITERATIONS)
            learner.renewed_at = learner.rounds
        return [batch]
    random = learner.random
    if learner.rounds:
        random = np.random.default_rng(0)
        random.bit_generator.state = progress.first_random
    return [learner.batch(batches.draw_nonzero(random)) for _ in range(_BATCHES_SCORED)]


def _share(objective: float, energy: float) -> float:
    return min(objective / energy, 1.0) if energy else 1.0


def _has_settled(objectives: dict[int, float], learner: Learner, energy: float, tol: float) -> bool:
    now = learner.rounds
    earlier = [n for n in objectives if n <= now - max(_LATELY * now, _LEAST_ROUNDS)]
    if now not in objectives or not earlier or now - learner.renewed_at < _LEAST_ROUNDS:
        return False
    scale = at_stake(objectives[now], energy)
    return bool(tol) and objectives[earlier[-1]] - objectives[now] <= tol * scale
