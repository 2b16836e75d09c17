"""What the objectives that need no clean signals have in common."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.measurements import Measurement
from deepadmm.training.objectives.base import Objective

if TYPE_CHECKING:  # It loads Lightning, which exporting a model does not need.
    from deepadmm.training.datamodule import Signals


class SelfSupervised(Objective, ABC):
    """An objective whose loss depends only on the observed data.

    Its random numbers are drawn with the batch, by ``prepare``. So a step draws none, a run resumes
    exactly, and every validation uses the same ones. Training batches hold zeros as ``clean``.
    """

    needs_clean = False

    def forward(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """In validation, the output is the model's result on all the data, as it will be used."""
        if self.training:
            return self.training_outcome(model, batch, measurement)
        restored = self.restore(model, batch, measurement)
        return self.validation_loss(model, batch, measurement, restored), restored, batch["clean"]

    def restore(self, model: nn.Module, batch: Batch, measurement: Measurement | None) -> Tensor:
        """Return the model's result for ``batch["observed"]``."""
        return Objective.predict(self, model, batch, measurement)[0]

    def adapt_model(self, model: nn.Module) -> None:
        """Fix any parameter of the model that this objective cannot determine."""

    def check_validation(self, loss: float) -> None:
        """Warn if the validation loss shows that the objective's assumptions do not hold."""

    @abstractmethod
    def adapt_to(self, data: "Signals") -> None:
        """Prepare for this data, or raise ``ValueError`` if the objective does not apply to it."""

    @abstractmethod
    def prepare(
        self,
        batch: Batch,
        measurement: Measurement | None,
        random: np.random.Generator,
        training: bool,
    ) -> Batch:
        """Return the random tensors that the loss needs, which are added to the batch."""

    @abstractmethod
    def training_outcome(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sample's loss (batch,), the output and its target."""

    @abstractmethod
    def validation_loss(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None, restored: Tensor
    ) -> Tensor:
        """Return each sample's loss (batch,). It must not depend on the objective's arguments."""


def connect(objective: Objective, data: "Signals", name: str) -> None:
    """Make the batches hold what the objective needs, or raise if the two do not go together."""
    data.provide(objective.needs, name)
    if objective.needs_clean and not data.has_truth:
        raise ValueError(
            f"{name} needs clean signals, but data.source has none: its data is already "
            "undersampled or noisy. Choose the objective split or recorrupt, which need no truth."
        )
    if not isinstance(objective, SelfSupervised):
        return
    if data.simulate is None and data.has_truth:
        raise ValueError(
            f"{name} needs data.simulate. Set it to never if data.source is already noisy or "
            "undersampled, or to once to make one degraded copy of each clean signal."
        )
    if data.high_pass:
        raise ValueError(f"data.high_pass does not apply to {name}")
    objective.adapt_to(data)
    data.prepare = objective.prepare
