"""The loop of rounds in ``fit``: its stopping rule, and its checkpoints between two rounds."""

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from deepadmm.estimators.dictionary.atoms import Atoms
from deepadmm.estimators.dictionary.coding import Batch, gain_scale
from deepadmm.estimators.dictionary.fitted import unit_atoms_like
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.signals import Array, BatchSampler
from deepadmm.network import ADMMNet

# Convergence is judged over this last fraction of the rounds, and over at least this many.
_RECENT_SHARE, _MIN_ROUNDS = 1 / 3, 10
# New atoms need time to converge, so renewals end after this fraction of the rounds or the time.
_RENEWAL_SHARE = 2 / 3
# With fewer batches, noise in the score would stop some streams early.
_ROUNDS_PER_SCORE, _BATCHES_SCORED = 50, 4
_BATCHES_SHOWN = 16
_RESUMING_ITERATIONS = 60
# These map each key of a resume file to an attribute. The keys must never change.
_LEARNER_FIELDS = {
    "rounds": "rounds",
    "positions": "seen",
    "last_renewal": "renewed_at",
    "next_renewal": "_next_renewal",
    "positions_at_renewal": "_seen_at_renewal",
    "unit": "unit",
    "rho": "rho",
}
_CODER_FIELDS = {"level": "_level", "until_check": "_until_check"}
_LAYER_FIELDS = {"threshold": "threshold", "curvature": "curvature", "was_used": "was_used"}
_LAYER_TENSORS = {
    "latest": "values",
    "extrapolated": "ahead",
    "average": "average",
    "energy": "energy",
    "usage": "usage",
}


class Checkpoint(NamedTuple):
    """``values`` can be written as JSON. The codes are not saved, but recomputed on resuming."""

    values: dict[str, Any]
    tensors: dict[str, Tensor]


class FitLoop:
    """Runs the rounds of one fit. It keeps the ``best`` atoms, and each scored round's objective.

    ``was_stopped`` is set after ``deadline``, a reading of ``time.perf_counter``. The caller may
    also set it between two rounds, to end the fit.
    """

    def __init__(
        self, learner: Learner, batches: BatchSampler, max_rounds: int, tol: float, deadline: float
    ) -> None:
        self.learner, self.batches, self.best = learner, batches, learner.atoms
        self.max_rounds, self.tol, self.deadline = max_rounds, tol, deadline
        self.objectives: dict[int, float] = {}
        self.converged = self.was_stopped = False
        self._first_random = learner.random.bit_generator.state

    @property
    def is_over(self) -> bool:
        return self.converged or self.was_stopped or self.learner.rounds >= self.max_rounds

    def rounds(self, whole: Array | None) -> Iterator[float]:
        """Run on the full batch ``whole``, or else on random batches. Yield objective / ½‖s‖².

        A stream is scored on fixed batches, but the yielded objective is that of its latest ones.
        """
        learner, batches, objectives = self.learner, self.batches, self.objectives
        monitored = self._monitored_batches(whole)
        energy = sum(batch.energy for batch in monitored)
        lowest = min(objectives.values(), default=math.inf)
        latest: deque[tuple[float, float]] = deque(maxlen=_BATCHES_SHOWN)
        began = time.perf_counter()
        while not self.is_over:
            is_early = time.perf_counter() - began < (self.deadline - began) * _RENEWAL_SHARE
            may_renew = is_early and learner.rounds < self.max_rounds * _RENEWAL_SHARE
            if whole is None:
                batch = learner.batch(batches.draw(learner.random))
                objective = learner.minibatch_round(batch, batches.batch_size, may_renew=may_renew)
                self.best = learner.atoms
                if learner.rounds % _ROUNDS_PER_SCORE == 0 and self.tol:
                    objectives[learner.rounds] = sum(each.score(self.best) for each in monitored)
                latest.append((objective, batch.energy))
                share = _relative(*map(sum, zip(*latest, strict=True)))
            else:
                objective, atoms = learner.full_batch_round(monitored[0], may_renew=may_renew)
                if objective <= lowest:
                    lowest, self.best = objective, atoms
                objectives[learner.rounds], share = lowest, _relative(lowest, energy)
            self.converged = self._has_converged(energy)
            self.was_stopped = time.perf_counter() > self.deadline
            yield share
        for layer, values in zip(learner.layers, self.best, strict=True):
            layer.values = layer.ahead = layer.average = values

    def network(self) -> ADMMNet:
        """Return a network of the best atoms so far."""
        learner, atoms = self.learner, unit_atoms_like(self.batches.chunks, self.best)
        return learner.plan.network(atoms, learner.thresholds, learner.rho)

    def checkpoint(self) -> Checkpoint:
        learner, tensors = self.learner, {}
        values = _get_fields(learner, _LEARNER_FIELDS) | {
            "coder": _get_fields(learner._stream, _CODER_FIELDS),
            "layers": [_get_fields(layer, _LAYER_FIELDS) for layer in learner.layers],
            "random": learner.random.bit_generator.state,
            "first_random": self._first_random,
            "objectives": list(self.objectives.items()),
        }
        for index, (layer, best) in enumerate(zip(learner.layers, self.best, strict=True)):
            for name, tensor in (_get_fields(layer, _LAYER_TENSORS) | {"best": best}).items():
                tensors[f"layers.{index}.{name}"] = tensor
        return Checkpoint(values, tensors)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Continue from ``checkpoint``. The learner must not have been started."""
        learner, plan, values = self.learner, self.learner.plan, checkpoint.values
        _set_fields(learner, _LEARNER_FIELDS, values)
        _set_fields(learner._stream, _CODER_FIELDS, values["coder"])
        learner.random.bit_generator.state = values["random"]
        self._first_random, self.objectives = values["first_random"], dict(values["objectives"])
        for index, (layer, saved) in enumerate(zip(plan.layers, values["layers"], strict=True)):
            tensors = {
                name: checkpoint.tensors[f"layers.{index}.{name}"].to(learner.device)
                for name in (*_LAYER_TENSORS, "best")
            }
            atoms = Atoms(tensors["latest"], layer, plan, saved["threshold"])
            _set_fields(atoms, _LAYER_FIELDS, saved)
            _set_fields(atoms, _LAYER_TENSORS, tensors)
            learner.layers.append(atoms)
            self.best.append(tensors["best"])

    def _monitored_batches(self, whole: Array | None) -> list[Batch]:
        """Return the batches on which convergence is judged. A resumed fit gets the same ones."""
        learner, random = self.learner, self.learner.random
        if whole is not None:
            batch = learner.batch(whole)
            if learner.rounds:  # a checkpoint holds no codes, so they are recomputed
                batch.code([layer.ahead for layer in learner.layers], _RESUMING_ITERATIONS)
                learner.renewed_at = learner.rounds
            return [batch]
        if learner.rounds:
            random = np.random.default_rng(0)
            random.bit_generator.state = self._first_random
        return [learner.batch(self.batches.draw_nonzero(random)) for _ in range(_BATCHES_SCORED)]

    def _has_converged(self, energy: float) -> bool:
        now, objectives = self.learner.rounds, self.objectives
        earlier = [n for n in objectives if n <= now - max(_RECENT_SHARE * now, _MIN_ROUNDS)]
        if now not in objectives or not earlier or now - self.learner.renewed_at < _MIN_ROUNDS:
            return False
        gain = objectives[earlier[-1]] - objectives[now]
        return bool(self.tol) and gain <= self.tol * gain_scale(objectives[now], energy)


def _relative(objective: float, energy: float) -> float:
    return min(objective / energy, 1.0) if energy else 1.0


def _get_fields(owner: object, names: dict[str, str]) -> dict[str, Any]:
    return {name: getattr(owner, attribute) for name, attribute in names.items()}


def _set_fields(owner: object, names: dict[str, str], values: dict[str, Any]) -> None:
    for name, attribute in names.items():
        setattr(owner, attribute, values[name])
