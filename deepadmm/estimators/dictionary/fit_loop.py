"""The loop of rounds in ``fit``: its stopping rule, and its checkpoints between two rounds."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np
import torch

from deepadmm.estimators.dictionary.atoms import Atoms
from deepadmm.estimators.dictionary.coding import Batch, gain_scale
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.rounds import (
    Checkpoint,
    Fitted,
    Limits,
    Rounds,
    get_fields,
    set_fields,
)
from deepadmm.estimators.dictionary.signals import Array, BatchSampler, Chunks
from deepadmm.network import ADMMNet

# Convergence is judged over this last fraction of the rounds, and over at least this many.
_RECENT_SHARE, _MIN_ROUNDS = 1 / 3, 10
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


def fitted_on(learner: Learner, chunks: Chunks) -> Fitted:
    dtype = torch.float32 if chunks.dtype == np.float32 else torch.float64
    return Fitted(learner, dtype, chunks.shapes[0][1:])


class FitLoop(Rounds):
    """Runs on the full batch ``whole``, or else on random batches.

    It keeps the ``best`` atoms, and each scored round's objective.
    """

    learner: Learner

    def __init__(
        self, learner: Learner, batches: BatchSampler, whole: Array | None, limits: Limits
    ) -> None:
        super().__init__(learner, limits)
        self.batches, self.whole, self.best = batches, whole, learner.atoms
        self.objectives: dict[int, float] = {}
        self._first_random = learner.random.bit_generator.state

    def rounds(self) -> Iterator[float]:
        """A stream is scored on fixed batches, but the yielded objective is of its latest ones."""
        learner, batches, objectives = self.learner, self.batches, self.objectives
        monitored = self._monitored_batches(whole := self.whole)
        energy = sum(batch.energy for batch in monitored)
        lowest = min(objectives.values(), default=math.inf)
        latest: deque[tuple[float, float]] = deque(maxlen=_BATCHES_SHOWN)
        while not self.is_over:
            may_renew = self.may_renew
            if whole is None:
                batch = learner.batch(batches.draw(learner.random))
                objective = learner.minibatch_round(batch, batches.batch_size, may_renew=may_renew)
                self.best = learner.atoms
                if learner.rounds % _ROUNDS_PER_SCORE == 0 and self.limits.tol:
                    objectives[learner.rounds] = sum(each.score(self.best) for each in monitored)
                latest.append((objective, batch.energy))
                share = _relative(*map(sum, zip(*latest, strict=True)))
            else:
                objective, atoms = learner.full_batch_round(monitored[0], may_renew=may_renew)
                if objective <= lowest:
                    lowest, self.best = objective, atoms
                objectives[learner.rounds], share = lowest, _relative(lowest, energy)
            self.converged = self._has_converged(energy)
            self.was_stopped = self.is_late
            yield share
        for layer, values in zip(learner.layers, self.best, strict=True):
            layer.values = layer.ahead = layer.average = values

    def result(self) -> Fitted:
        return fitted_on(self.learner, self.batches.chunks)

    def network(self) -> ADMMNet:
        return self.learner.network(self.result().unit_atoms(self.best))

    def checkpoint(self) -> Checkpoint:
        learner, tensors = self.learner, {}
        values = get_fields(learner, _LEARNER_FIELDS) | {
            "coder": get_fields(learner._stream, _CODER_FIELDS),
            "layers": [get_fields(layer, _LAYER_FIELDS) for layer in learner.layers],
            "random": learner.random.bit_generator.state,
            "first_random": self._first_random,
            "objectives": list(self.objectives.items()),
        }
        for index, (layer, best) in enumerate(zip(learner.layers, self.best, strict=True)):
            for name, tensor in (get_fields(layer, _LAYER_TENSORS) | {"best": best}).items():
                tensors[f"layers.{index}.{name}"] = tensor
        return Checkpoint(values, tensors)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Continue from ``checkpoint``. The learner must not have been started."""
        learner, plan, values = self.learner, self.learner.plan, checkpoint.values
        set_fields(learner, _LEARNER_FIELDS, values)
        set_fields(learner._stream, _CODER_FIELDS, values["coder"])
        learner.random.bit_generator.state = values["random"]
        self._first_random, self.objectives = values["first_random"], dict(values["objectives"])
        for index, (layer, saved) in enumerate(zip(plan.layers, values["layers"], strict=True)):
            tensors = {
                name: checkpoint.tensors[f"layers.{index}.{name}"].to(learner.device)
                for name in (*_LAYER_TENSORS, "best")
            }
            atoms = Atoms(tensors["latest"], layer, plan, saved["threshold"])
            set_fields(atoms, _LAYER_FIELDS, saved)
            set_fields(atoms, _LAYER_TENSORS, tensors)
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
        return bool(self.limits.tol) and gain <= self.limits.tol * gain_scale(
            objectives[now], energy
        )


def _relative(objective: float, energy: float) -> float:
    return min(objective / energy, 1.0) if energy else 1.0
