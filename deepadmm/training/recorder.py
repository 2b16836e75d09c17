"""The callback that keeps a run's folder up to date."""

import time
from pathlib import Path
from typing import Any, cast

import pandas as pd
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from deepadmm.io.atomic import atomic_write
from deepadmm.io.models.saved import MODEL, save
from deepadmm.io.tables.frames import write_table
from deepadmm.training.module import Learner

CONFIG, METRICS, CHECKPOINT = "config.yaml", "metrics.csv", "checkpoints/last.ckpt"


class Recorder(Callback):
    """After each validation, rank 0 writes the model, the metrics so far and a checkpoint."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.rows: list[dict[str, float]] = []
        self._losses: list[Tensor] = []
        self._seconds, self._since = 0.0, time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]
        self._seconds = self.rows[-1]["seconds"] if self.rows else 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.monotonic()
        if trainer.is_global_zero and not trainer.global_step:
            save(cast(Learner, pl_module).model, self.folder / MODEL)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        self._losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or self.is_current(trainer.global_step):
            return
        scores = {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val_")}
        if not trainer.callback_metrics["val_loss"].isfinite():
            raise FloatingPointError(
                f"the validation loss is not finite at step {trainer.global_step}. "
                f"The last good model and checkpoint are in {self.folder}."
            )
        loss = float(torch.stack(self._losses).mean()) if self._losses else float("nan")
        seconds = round(self._seconds + time.monotonic() - self._since, 2)
        self.rows.append({"step": trainer.global_step, "seconds": seconds, "loss": loss, **scores})
        self._losses.clear()
        if trainer.is_global_zero:
            save(cast(Learner, pl_module).model, self.folder / MODEL)
            write_table(self.folder / METRICS, pd.DataFrame(self.rows))
        if trainer.state.fn == "fit":
            self._checkpoint(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.is_current(trainer.global_step):
            self._checkpoint(trainer)

    def is_current(self, step: int) -> bool:
        return bool(self.rows) and self.rows[-1]["step"] == step

    def _checkpoint(self, trainer: Trainer) -> None:
        if not trainer.is_global_zero:  # the other ranks take part, but write nothing
            trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)
            return
        with atomic_write(self.folder / CHECKPOINT) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)
