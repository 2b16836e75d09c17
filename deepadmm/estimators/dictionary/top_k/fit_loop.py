"""The loop of rounds in ``fit``: its stopping rule, and its checkpoints between two rounds."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from statistics import fmean
from typing import cast

import torch
from torch import Tensor

from deepadmm.dictionaries.row_scale import RowScale
from deepadmm.estimators.dictionary.coding import gain_scale
from deepadmm.estimators.dictionary.rounds import (
    Checkpoint,
    Fitted,
    Limits,
    Rounds,
    get_fields,
    set_fields,
)
from deepadmm.estimators.dictionary.rows import RowStream
from deepadmm.estimators.dictionary.top_k.atoms import ActiveAtoms
from deepadmm.estimators.dictionary.top_k.learner import BATCH, SAMPLE, TopKLearner
from deepadmm.estimators.dictionary.top_k.settings import TopKPlan
from deepadmm.network import TopKNet

# Each of the two spans that the stopping rule compares has at least this many rounds.
_MIN_ROUNDS = 20
# A share of the energy below this is rounding error.
_EXACT = 1e-8
# These are the keys of a resume file, and the attributes' names. The keys must never change.
_FIELDS = ["seed", "rounds", "seen", "nonzeros", "restarted_at", "next_restart", "threshold"]
_TENSORS = ["values", "average", "uses", "energy"]


class TopKLoop(Rounds):
    """Runs the rounds of one fit. ``losses`` has each round's unexplained share of the energy.

    A batch is scored before it is learned from, so the losses need no separate pass.
    """

    learner: TopKLearner

    def __init__(self, learner: TopKLearner, rows: RowStream, limits: Limits) -> None:
        super().__init__(learner, limits)
        self.rows = rows
        self.losses: list[float] = []
        self._latest: deque[Tensor] = deque(maxlen=SAMPLE // BATCH)

    def rounds(self) -> Iterator[float]:
        """Yield each round's loss. The end of an iterator stops the fit."""
        learner, rows = self.learner, self.rows
        in_pass = math.inf if rows.count is None else math.ceil(rows.count / BATCH)
        while not self.is_over:
            batches = islice(self._batches(), int(min(learner.batches_in_round, in_pass)))
            loss = learner.run_round(batches, may_restart=self.may_renew)
            if loss is None:
                self.was_stopped = True
                return
            self.losses.append(loss)
            self.converged = self._has_converged()
            self.was_stopped = self.is_late
            yield loss

    def result(self) -> Fitted:
        # Rows that were just learned from have fewer nonzeros than new ones, so the next are used.
        # An iterable may have none left.
        rows = self.rows
        sample = cast(Tensor, rows.sample(SAMPLE) if rows.count is None else rows.draw(SAMPLE))
        if rows.count is None:
            sample = torch.cat([sample, *self._latest])[:SAMPLE]
        if (count := self.learner.calibrate(sample)) is None:
            return self._fitted()
        return self._fitted()._replace(
            notice=f"The codes have {count:.3g} nonzeros on average, and no threshold gives them "
            f"{self.learner.plan.average:g}."
        )

    def network(self) -> TopKNet:
        return self.learner.network(self._fitted().unit_atoms())

    def checkpoint(self) -> Checkpoint:
        learner = self.learner
        values = get_fields(learner, _FIELDS) | {
            "distance": learner.scale.distance,
            "losses": list(self.losses),
            "rows": self.rows.state(),
        }
        tensors = {"centre": learner.scale.centre, "shift": learner.shift}
        return Checkpoint(values, tensors | get_fields(learner.layers[0], _TENSORS))

    def restore(self, checkpoint: Checkpoint) -> None:
        """Continue from ``checkpoint``, with the learner that ``restored_learner`` gave."""
        self.losses = list(checkpoint.values["losses"])
        self.rows.restore(checkpoint.values["rows"])

    def _fitted(self) -> Fitted:
        return Fitted(self.learner, self.rows.dtype, (self.rows.features,))

    def _batches(self) -> Iterator[Tensor]:
        while (batch := self.rows.draw(BATCH)) is not None:
            self._latest.append(batch)
            yield batch
            if self.is_late:
                return

    def _has_converged(self) -> bool:
        """Compare the mean loss of the last third of the rounds with that of the third before."""
        span = max(len(self.losses) // 3, _MIN_ROUNDS)
        is_settled = self.learner.rounds - self.learner.restarted_at >= _MIN_ROUNDS
        if not (self.limits.tol and is_settled) or len(self.losses) < 2 * span:
            return False
        before, now = fmean(self.losses[-2 * span : -span]), fmean(self.losses[-span:])
        return before - now <= self.limits.tol * gain_scale(now, 1.0) + _EXACT


def restored_learner(plan: TopKPlan, checkpoint: Checkpoint, device: torch.device) -> TopKLearner:
    values, saved = checkpoint
    tensors = {name: saved[name].to(device, copy=True) for name in (*_TENSORS, "shift")}
    atoms = ActiveAtoms(tensors["values"].clone(), positive=plan.positive_dict)
    set_fields(atoms, _TENSORS, tensors)
    scale = RowScale(saved["centre"], values["distance"])
    learner = TopKLearner(plan, values["seed"], scale, atoms, device)
    set_fields(learner, _FIELDS, values)
    learner.shift = tensors["shift"]
    return learner
