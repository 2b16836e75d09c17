"""The callback that keeps a run's folder up to date."""

import math
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from deepadmm.io.locked_files import RetryingFolder
from deepadmm.io.models.saved import BEST, CHECKPOINT, MODEL, save
from deepadmm.io.tables.frames import write_table
from deepadmm.training.callbacks.fine_tuning import FineTuning
from deepadmm.training.ranking import Ranking
from deepadmm.training.run_folder import METRICS


class Recorder(Callback):
    """After each validation, rank 0 writes the model, the metrics so far and a checkpoint.

    It also keeps the best model. Lightning's sanity check is the validation before the first step.
    """

    def __init__(self, files: RetryingFolder) -> None:
        self.files = files
        self.rows: list[dict[str, float]] = []
        self.best_row: dict[str, float] | None = None
        # A checkpoint holds the best model's file, so that the two agree after any interruption.
        self._best_file = b""
        # A resumed run repeats a step that was accumulating, so those losses are kept apart.
        self._losses: list[Tensor] = []
        self._accumulating: list[Tensor] = []
        self._step = 0
        self._seconds, self._since = 0.0, time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        losses = [float(loss) for loss in self._losses]
        state = {"rows": self.rows, "losses": losses, "seconds": self._elapsed()}
        if self.best_row and self._best_file:
            file = torch.frombuffer(bytearray(self._best_file), dtype=torch.uint8)
            state |= {"best_row": self.best_row, "best_file": file}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]
        self._losses = [torch.tensor(loss) for loss in state_dict.get("losses", [])]
        self._seconds = state_dict.get("seconds", self.rows[-1]["seconds"] if self.rows else 0.0)
        if "best_row" in state_dict:
            self.best_row = state_dict["best_row"]
            self._best_file = state_dict["best_file"].cpu().numpy().tobytes()

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._step = checkpoint["global_step"]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint of version 0.1 has no best model, so its own is the best that is left.
        if self.best_row is None and self.is_current(self._step):
            self._keep_if_best(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since, self._step = time.monotonic(), trainer.global_step
        self._losses = [loss.to(pl_module.device) for loss in self._losses]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        self._accumulating.append(outputs["reported"])
        if trainer.global_step != self._step:
            self._losses += self._accumulating
            self._step, self._accumulating = trainer.global_step, []

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_new = not self.is_current(trainer.global_step)
        if is_new:
            self._add_row(trainer)
            self._keep_if_best(trainer, pl_module)
            if trainer.is_global_zero:
                self.write_results(pl_module)
        if trainer.sanity_checking:
            for logger in trainer.loggers:  # Lightning logs nothing during a sanity check.
                logger.log_metrics(_scores(trainer), step=0)
        elif trainer.state.fn == "fit" and (is_new or trainer.should_stop):
            self._checkpoint(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.is_current(trainer.global_step):
            self._checkpoint(trainer)

    def is_current(self, step: int) -> bool:
        return bool(self.rows) and self.rows[-1]["step"] == step

    def write_results(self, module: Any) -> None:
        self.files.write(MODEL, lambda path: save(_model_to_save(module), path))
        if self._best_file:
            self.files.write_bytes(BEST, self._best_file)
        if self.rows:
            self.files.write(METRICS, lambda path: write_table(path, pd.DataFrame(self.rows)))

    def _keep_if_best(self, trainer: Trainer, module: Any) -> None:
        row = self.rows[-1]
        if self.best_row is not None and not Ranking.of(module, row).prefers(row, self.best_row):
            return
        self.best_row = row
        if trainer.is_global_zero:
            with tempfile.TemporaryDirectory() as scratch:
                save(_model_to_save(module), staged := Path(scratch) / "staged.safetensors")
                self._best_file = staged.read_bytes()

    def _add_row(self, trainer: Trainer) -> None:
        scores = _scores(trainer)
        # An untrained network may overflow on a validation sample, and still train well.
        if not math.isfinite(scores["val_loss"]) and not trainer.sanity_checking:
            raise FloatingPointError(
                f"the validation loss is not finite at step {trainer.global_step}. "
                f"The last good model and checkpoint are in {self.files.path}."
            )
        losses = self._losses or self._accumulating
        loss = float(torch.stack(losses).mean()) if losses else float("nan")
        seconds = 0.0 if trainer.sanity_checking else round(self._elapsed(), 2)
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


def _model_to_save(module: Any) -> nn.Module:
    tuning = [each for each in module.trainer.callbacks if isinstance(each, FineTuning)]
    model: nn.Module = tuning[0].whole_model(module) if tuning else module.model
    return model


def _scores(trainer: Trainer) -> dict[str, float]:
    return {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val_")}
