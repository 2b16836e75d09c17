"""One training run, from its arguments to its folder."""

import itertools
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from deepadmm.imaging.models import network_of
from deepadmm.io.arrays import write_arrays
from deepadmm.io.atomic import atomic_write
from deepadmm.reports.run import FIGURES, draw_run
from deepadmm.training.arguments import TrainingCLI, quiet_lightning
from deepadmm.training.recorder import CHECKPOINT, CONFIG, METRICS, Recorder
from deepadmm.training.resuming import resumed

_MEASUREMENT = "measurement.npy"


class Summary(NamedTuple):
    """``metrics`` is the last row of the run's CSV. Only the ``leader`` has written anything."""

    metrics: dict[str, float]
    parameters: int
    leader: bool


def free_folder(name: str) -> Path:
    """``runs/name``, or the first of ``runs/name-2``, ``runs/name-3``... that is not taken."""
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    folders = (Path("runs") / f"{name}{suffix}" for suffix in suffixes)
    return next(folder for folder in folders if not folder.exists())


def train(
    words: Sequence[str], folder: Path, *, resume: bool = False, force: bool = False
) -> Summary:
    """Train from LightningCLI's arguments. To resume, they are overrides of the folder's config."""
    with quiet_lightning():
        cli, checkpoint = resumed(words, folder) if resume else (TrainingCLI(words), None)
        recorder = Recorder(folder)
        callbacks: list[Any] = [recorder]
        own = cli.config_init.trainer.callbacks or []
        own = own if isinstance(own, list) else [own]
        if cli.config.trainer.enable_progress_bar is not False and not any(
            isinstance(callback, ProgressBar) for callback in own
        ):
            callbacks.append(_StepBar())
        trainer = cli.build_trainer(callbacks=callbacks, default_root_dir=folder)
        rank_zero_only(_open_folder)(cli, folder, fresh=not resume, force=force)

        # Shrinkage leaves many values near zero, and denormal arithmetic is many times slower.
        torch.set_flush_denormal(True)
        try:
            _fit(cli, trainer, recorder, checkpoint)
        finally:
            torch.set_flush_denormal(False)
        if trainer.is_global_zero:
            dictionaries = network_of(cli.model.cpu().eval().model).dictionaries
            draw_run(folder, _example(cli), dictionaries, recorder.rows)
    parameters = sum(p.numel() for p in cli.model.parameters() if p.requires_grad)
    return Summary(recorder.rows[-1], parameters, trainer.is_global_zero)


def _fit(cli: TrainingCLI, trainer: Any, recorder: Recorder, checkpoint: Path | None) -> None:
    handler = signal.getsignal(signal.SIGINT)
    try:
        if any(parameter.requires_grad for parameter in cli.model.parameters()):
            trainer.fit(cli.model, cli.datamodule, ckpt_path=checkpoint, weights_only=True)
        if not recorder.is_current(trainer.global_step):
            trainer.validate(cli.model, cli.datamodule, verbose=False)
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from None
    except SystemExit:
        if trainer.interrupted:  # Lightning exits silently on Ctrl-C, and ignores any further one
            signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None
        raise


@torch.no_grad()
def _example(cli: TrainingCLI) -> dict[str, torch.Tensor]:
    """The first validation sample, as the model is given it, restores it, and should."""
    batch = cli.datamodule.validation_batches()[0]
    _, output, truth = cli.model.outcome(batch)
    measurement = cli.datamodule.degradation.measurement(batch)
    given = batch["observed"] if measurement is None else measurement.adjoint(batch["observed"])
    return {"input": given[0], "output": output[0], "truth": truth[0]}


def _open_folder(cli: TrainingCLI, folder: Path, *, fresh: bool, force: bool) -> None:
    if fresh and not force and folder.exists() and any(folder.iterdir()):
        raise ValueError(
            f"{folder} is not empty. Go on with --resume {folder}, or replace it with --force."
        )
    if fresh:
        for stale in (CHECKPOINT, METRICS, _MEASUREMENT, *FIGURES):
            (folder / stale).unlink(missing_ok=True)
    with atomic_write(folder / CONFIG) as temporary:
        temporary.write_text(cli.resolved_config(), encoding="utf-8")
    fixed = cli.datamodule.degradation.fixed
    if fixed is not None:
        write_arrays(folder / _MEASUREMENT, {"measurement": np.asarray(fixed)})


class _StepBar(TQDMProgressBar):
    """One bar over all steps, since the data has no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

    def on_train_epoch_start(self, *arguments: Any) -> None:
        super().on_train_epoch_start(*arguments)
        self.train_progress_bar.set_description("Training")

    def init_validation_tqdm(self) -> Any:
        return Tqdm(disable=True)
