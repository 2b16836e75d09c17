"""The estimator as the command runs it: it can be saved after any round, stopped and resumed."""

from typing import Protocol

from deepadmm.estimators.dictionary.batches import Array, Batches, Chunks
from deepadmm.estimators.dictionary.checkpoint import Checkpoint, checkpoint_of, restored
from deepadmm.estimators.dictionary.fit_loop import Progress
from deepadmm.estimators.dictionary.fitted import atoms_in_type_of
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.transformer import DictionaryLearning
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import usable_device


class Saver(Protocol):
    """Decides when a fit is saved, and when it stops early."""

    def is_due(self) -> bool: ...

    def must_stop(self) -> bool: ...

    def save(self, network: ADMMNet, checkpoint: Checkpoint) -> None: ...


class ResumableLearning(DictionaryLearning):
    """After a fit, ``checkpoint_`` is the state to go on from."""

    def fit_from(self, chunks: Chunks, start: Checkpoint | None, saver: Saver) -> None:
        """Fit from the beginning, or from a checkpoint of the same signals and settings."""
        self._checkpoint, self._saver, self._chunks = start, saver, chunks
        self.fit(chunks)

    def _begin(
        self, batches: Batches, whole: Array | None, deadline: float
    ) -> tuple[Learner, Progress]:
        if self._checkpoint is None:
            learner, progress = super()._begin(batches, whole, deadline)
        else:
            device = usable_device("device", self.device)
            learner, progress = restored(self._checkpoint, batches.plan, device)
        self.checkpoint_ = checkpoint_of(learner, progress)
        return learner, progress

    def _after_round(self, learner: Learner, progress: Progress, is_last: bool) -> bool:
        must_stop = self._saver.must_stop()
        if is_last or must_stop:
            self.checkpoint_ = checkpoint_of(learner, progress)
        elif self._saver.is_due() and all(layer.was_used for layer in learner.layers):
            atoms = atoms_in_type_of(self._chunks, progress.best)
            network = learner.plan.network(atoms, learner.thresholds, learner.rho)
            self._saver.save(network, checkpoint_of(learner, progress))
        return must_stop
