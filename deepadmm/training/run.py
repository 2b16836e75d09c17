"""One training run, from its arguments to its folder."""

import functools
import math
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from deepadmm.imaging.models import network_of
from deepadmm.io.locked_files import RetryingFolder
from deepadmm.io.models.saved import BEST, MODEL
from deepadmm.reports.run import draw_run
from deepadmm.training.callbacks.finite_check import FiniteCheck
from deepadmm.training.callbacks.first_validation import HideFromFirstValidation
from deepadmm.training.callbacks.monitors import ProgressLines, SparsityMonitor, StepBar
from deepadmm.training.callbacks.recorder import Recorder
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.processes import on_each_device, without_spawning
from deepadmm.training.ranking import Ranking
from deepadmm.training.run_folder import (
    ExactResume,
    expired_timers,
    locked,
    open_folder,
    prepare_resume,
)


class Summary(NamedTuple):
    """``metrics`` is the last row of metrics.csv. ``leader`` is true on the rank that writes.

    ``start`` is the row of step 0, which a run of version 0.1 lacks. ``best`` is the row of the
    model in ``best_file``. ``is_pretrained`` is true if the run started from a saved model.
    """

    metrics: dict[str, float]
    parameters: int
    leader: bool
    start: dict[str, float] | None
    best: dict[str, float]
    best_file: Path
    ranking: Ranking
    is_pretrained: bool


def train(
    words: Sequence[str],
    folder: Path,
    *,
    resume: bool = False,
    force: bool = False,
    relaunch: bool = True,
) -> Summary:
    """Train from LightningCLI's arguments. With ``resume``, they override the folder's config.

    With ``relaunch``, DDP may start its other ranks by running this program again.
    """
    with quiet_lightning(), ExitStack() as held:
        cli, checkpoint = prepare_resume(words, folder) if resume else (TrainingCLI(words), None)
        run = _Run(cli, folder)
        if run.trainer.is_global_zero:
            held.enter_context(locked(folder))
            open_folder(cli, run.files, fresh=not resume, force=force)
        plain = without_spawning(cli.config.trainer.strategy, run.trainer)
        if not plain and (relaunch or not isinstance(run.trainer.strategy, DDPStrategy)):
            return run.complete(checkpoint)
        rank = functools.partial(_train_rank, [*cli.words, *plain], cli.fresh, folder, checkpoint)
        summary: Summary = on_each_device(run.trainer, rank)
        run.files.finish()
        return summary


def _train_rank(words: list[str], fresh: bool, folder: Path, checkpoint: Path | None) -> Summary:
    with quiet_lightning():
        return _Run(TrainingCLI(words, fresh=fresh), folder).complete(checkpoint)


class _Run:
    """Trains on one rank, and writes the run's files."""

    def __init__(self, cli: TrainingCLI, folder: Path) -> None:
        self.cli, self.files = cli, RetryingFolder(folder)
        self.recorder = Recorder(self.files)
        callbacks: list[Any] = [SparsityMonitor(), ExactResume(cli.datamodule.seed)]
        callbacks += [FiniteCheck(), self.recorder]
        own = cli.config_init.trainer.callbacks or []
        own = own if isinstance(own, list) else [own]
        if own and not cli.config.trainer.num_sanity_val_steps:
            callbacks.append(HideFromFirstValidation(own))
        if cli.config.trainer.enable_progress_bar is not False and not any(
            isinstance(callback, ProgressBar) for callback in own
        ):
            callbacks.append(StepBar() if sys.stdout.isatty() else ProgressLines())
        self.trainer = cli.build_trainer(callbacks=callbacks, default_root_dir=folder)
        # Lightning would load a checkpoint before converting the model, and round the weights.
        if self.trainer.precision == "64-true":
            cli.model.double()
        self.parameters = sum(p.numel() for p in cli.model.parameters() if p.requires_grad)

    def complete(self, checkpoint: Path | None) -> Summary:
        # Shrinkage leaves many values near zero, and denormal arithmetic is many times slower.
        torch.set_flush_denormal(True)
        try:
            self._fit(checkpoint)
        finally:
            torch.set_flush_denormal(False)
        spares, rows = {}, self.recorder.rows
        if self.trainer.is_global_zero:
            self._explain_early_end()
            spares = self._write_last_files()
        return Summary(
            rows[-1],
            self.parameters,
            self.trainer.is_global_zero,
            start=None if rows[0]["step"] else rows[0],
            best=self.recorder.best_row or rows[-1],
            best_file=spares.get(BEST, self.files.path / BEST),
            ranking=Ranking.of(self.cli.model, rows[-1]),
            is_pretrained=self.cli.model.start_from is not None,
        )

    def _fit(self, checkpoint: Path | None) -> None:
        trainer, model, data = self.trainer, self.cli.model, self.cli.datamodule
        handler = signal.getsignal(signal.SIGINT)
        # A whole sanity check gives the scores of step 0. Lightning restores the random state
        # after it, and callbacks such as EarlyStopping ignore it, so it cannot change the run.
        trainer.num_sanity_val_steps = math.inf if checkpoint is None and trainer.max_steps else 0
        try:
            if self.parameters:
                trainer.fit(model, data, ckpt_path=checkpoint, weights_only=True)
            if not self.recorder.is_current(trainer.global_step):
                trainer.validate(model, data, verbose=False)
        except MisconfigurationException as error:
            raise ValueError(f"trainer: {error}") from None
        except SystemExit:
            if trainer.interrupted:  # On Ctrl-C, Lightning disables SIGINT and exits silently.
                signal.signal(signal.SIGINT, handler)
                raise KeyboardInterrupt from None
            raise

    def _explain_early_end(self) -> None:
        trainer, resume = self.trainer, f"deepadmm train --resume {self.files.path}"
        if not self.parameters or trainer.global_step >= trainer.max_steps:
            return
        if expired_timers(trainer):
            cause = (
                f"it reached its time limit, trainer.max_time. To train as long again, run {resume}"
            )
            cause += ", and add --trainer.max_time=null to lift the limit"
        elif trainer.should_stop:
            cause = "one of trainer.callbacks stopped it"
        else:
            cause = "it reached trainer.max_epochs, or trainer.limit_train_batches is 0"
        warnings.warn(
            f"training stopped at step {trainer.global_step} of {trainer.max_steps}: {cause}",
            stacklevel=1,
        )

    def _write_last_files(self) -> dict[str, Path]:
        """Return the other names under which any locked files were written."""
        learner, folder = self.cli.model.cpu().eval(), self.files.path
        self.recorder.write_results(learner)  # A resumed run may have taken no step.
        try:
            draw_run(self.files, _example(self.cli), network_of(learner.model), self.recorder.rows)
        finally:
            spares = self.files.finish()
        if MODEL in spares:
            raise ValueError(
                f"training is over, but {folder / MODEL} is locked and holds an older model. "
                f"Use {spares[MODEL]}, or close the program that has it open and run "
                f"deepadmm train --resume {folder}"
            )
        return spares


@torch.no_grad()
def _example(cli: TrainingCLI) -> dict[str, torch.Tensor]:
    """Return the panels of example.png: the first validation sample's input, output and target.

    For a classifier, they are the first three samples, titled with their predicted classes.
    """
    batch = cli.datamodule.validation_batches()[0]
    _, output, truth = cli.model.outcome(batch)
    measurement = cli.datamodule.degradation.measurement(batch)
    given = batch["observed"]
    given = given if measurement is None else measurement.starting_signal(given, batch["clean"])
    if classes := cli.datamodule.source.classes:
        firsts = enumerate(zip(given[:3], output.argmax(1), truth, strict=False), start=1)
        return {f"{n}: {classes[a]} (truly {classes[b]})": sample for n, (sample, a, b) in firsts}
    panels = {"input": given[0], "output": output[0]}
    return panels | ({"truth": truth[0]} if cli.datamodule.has_truth else {})
