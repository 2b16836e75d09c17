"""How long a fit goes on."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from deepadmm.estimators.dictionary.coding import at_stake
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.signals import Array, Batches

# Progress is judged over this last share of the rounds, and never over fewer than these.
_LATELY, _LEAST_ROUNDS = 1 / 3, 10
# A new atom needs time to settle, so none comes after this share of the rounds, or of the time.
_RENEWING = 2 / 3
# With fewer batches, the noise of a score would end some streams early.
_ROUNDS_PER_SCORE, _BATCHES_SCORED = 50, 4
_BATCHES_SHOWN = 16


class Limits(NamedTuple):
    """``deadline`` is a reading of ``time.perf_counter``."""

    rounds: int
    tol: float
    deadline: float


class Ending(NamedTuple):
    converged: bool
    is_late: bool


def learn(
    learner: Learner,
    batches: Batches,
    whole: Array | None,
    limits: Limits,
    show: Callable[[float], None],
) -> Ending:
    """Rounds on ``whole``, or else on random batches. ``show`` gets the objective's share of ½‖s‖².

    A stream is judged on batches that are drawn once, and shown by its latest.
    """
    drawn = (batches.draw_nonzero(learner.random) for _ in range(_BATCHES_SCORED))
    watched = [learner.batch(signals) for signals in (drawn if whole is None else [whole])]
    energy = sum(batch.energy for batch in watched)
    objectives: dict[int, float] = {}
    least, best, converged, is_late = math.inf, learner.atoms, False, False
    latest: deque[tuple[float, float]] = deque(maxlen=_BATCHES_SHOWN)
    began = time.perf_counter()
    while learner.rounds < limits.rounds and not (converged or is_late):
        is_early = time.perf_counter() - began < (limits.deadline - began) * _RENEWING
        may_renew = is_early and learner.rounds < limits.rounds * _RENEWING
        if whole is None:
            batch = learner.batch(batches.draw(learner.random))
            objective = learner.absorb(batch, batches.wanted, may_renew=may_renew)
            best = learner.atoms
            if learner.rounds % _ROUNDS_PER_SCORE == 0 and limits.tol:
                objectives[learner.rounds] = sum(each.score(best) for each in watched)
            latest.append((objective, batch.energy))
            show(_share(*map(sum, zip(*latest, strict=True))))
        else:
            objective, atoms = learner.revisit(watched[0], may_renew=may_renew)
            if objective <= least:
                least, best = objective, atoms
            objectives[learner.rounds] = least
            show(_share(least, energy))
        converged = _has_settled(objectives, learner, energy, limits.tol)
        is_late = time.perf_counter() > limits.deadline
    for layer, values in zip(learner.layers, best, strict=True):
        layer.values = layer.ahead = layer.average = values
    return Ending(converged, is_late)


def _share(objective: float, energy: float) -> float:
    return min(objective / energy, 1.0) if energy else 1.0


def _has_settled(objectives: dict[int, float], learner: Learner, energy: float, tol: float) -> bool:
    now = learner.rounds
    earlier = [n for n in objectives if n <= now - max(_LATELY * now, _LEAST_ROUNDS)]
    if now not in objectives or not earlier or now - learner.renewed_at < _LEAST_ROUNDS:
        return False
    scale = at_stake(objectives[now], energy)
    return bool(tol) and objectives[earlier[-1]] - objectives[now] <= tol * scale
