"""The callback that keeps a run's folder up to date."""

import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from deepadmm.io.locked_files import RetryingFolder
from deepadmm.io.models.saved import MODEL, save
from deepadmm.io.tables.frames import write_table
from deepadmm.training.run_folder import CHECKPOINT, METRICS


class Recorder(Callback):
    """After each validation, rank 0 writes the model, the metrics so far and a checkpoint."""

    def __init__(self, files: RetryingFolder) -> None:
        self.files = files
        self.rows: list[dict[str, float]] = []
        # A resumed run repeats a step that was accumulating, so those losses are kept apart.
        self._losses: list[Tensor] = []
        self._accumulating: list[Tensor] = []
        self._step = 0
        self._seconds, self._since = 0.0, time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        losses = [float(loss) for loss in self._losses]
        return {"rows": self.rows, "losses": losses, "seconds": self._elapsed()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]
        self._losses = [torch.tensor(loss) for loss in state_dict.get("losses", [])]
        self._seconds = state_dict.get("seconds", self.rows[-1]["seconds"] if self.rows else 0.0)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since, self._step = time.monotonic(), trainer.global_step
        self._losses = [loss.to(pl_module.device) for loss in self._losses]
        if trainer.is_global_zero and not trainer.global_step:
            self.write_results(pl_module)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        self._accumulating.append(outputs["reported"])
        if trainer.global_step != self._step:
            self._losses += self._accumulating
            self._step, self._accumulating = trainer.global_step, []

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        is_new = not self.is_current(trainer.global_step)
        if is_new:
            self._add_row(trainer)
            if trainer.is_global_zero:
                self.write_results(pl_module)
        if trainer.state.fn == "fit" and (is_new or trainer.should_stop):
            self._checkpoint(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.is_current(trainer.global_step):
            self._checkpoint(trainer)

    def is_current(self, step: int) -> bool:
        return bool(self.rows) and self.rows[-1]["step"] == step

    def write_results(self, module: Any) -> None:
        self.files.write(MODEL, lambda path: save(module.model, path))
        if self.rows:
            self.files.write(METRICS, lambda path: write_table(path, pd.DataFrame(self.rows)))

    def _add_row(self, trainer: Trainer) -> None:
        scores = {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val_")}
        if not trainer.callback_metrics["val_loss"].isfinite():
            raise FloatingPointError(
                f"the validation loss is not finite at step {trainer.global_step}. "
                f"The last good model and checkpoint are in {self.files.path}."
            )
        losses = self._losses or self._accumulating
        loss = float(torch.stack(losses).mean()) if losses else float("nan")
        seconds = round(self._elapsed(), 2)
        self.rows.append({"step": trainer.global_step, "seconds": seconds, "loss": loss, **scores})
        self._losses.clear()

    def _elapsed(self) -> float:
        return self._seconds + time.monotonic() - self._since

    def _checkpoint(self, trainer: Trainer) -> None:
        # All ranks take part in saving. A staged copy lets rank 0 retry a locked file alone.
        with tempfile.TemporaryDirectory() as scratch:
            staged = Path(scratch) / "staged.ckpt"
            trainer.save_checkpoint(staged, weights_only=False)
            if trainer.is_global_zero:
                self.files.write_bytes(CHECKPOINT, staged.read_bytes())
