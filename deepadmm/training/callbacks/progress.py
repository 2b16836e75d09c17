"""The progress display. A terminal gets a bar, and a pipe or a log file gets plain lines."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm


class ProgressLines(ProgressBar):
    """Prints one line for each validation."""

    def disable(self) -> None:
        """Do nothing. Lightning calls this on every rank but 0, and those never print."""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and trainer.state.fn == "fit" and not trainer.sanity_checking:
            scores = (f", {key} {value:.6g}" for key, value in trainer.progress_bar_metrics.items())
            print(f"step {trainer.global_step} of {trainer.max_steps}", *scores, sep="", flush=True)


class StepBar(TQDMProgressBar):
    """Shows one bar for all steps, because the data has no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

    def on_train_start(self, *arguments: Any) -> None:
        """Start the bar at the current step, which is not 0 in a resumed run."""
        super().on_train_start(*arguments)
        bar = self.train_progress_bar
        bar.total = self.total_train_batches
        bar.n = bar.initial = self.trainer.global_step * self.trainer.accumulate_grad_batches

    def on_train_epoch_start(self, *arguments: Any) -> None:
        super().on_train_epoch_start(*arguments)
        self.train_progress_bar.set_description("Training")

    def init_validation_tqdm(self) -> Any:
        return Tqdm(disable=True)
