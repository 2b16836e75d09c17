"""Resuming a run from its checkpoint. Everything is checked before its folder is changed."""

import pickle
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer

from deepadmm.io.models.saved import require_known_format
from deepadmm.training.config.parser import TrainingCLI
from deepadmm.training.config.paths import CONFIG, find_home
from deepadmm.training.run_folder import CHECKPOINT

_CHANGEABLE = (
    "model.learning_rate",
    "model.scalar_learning_rate",
    "model.context_learning_rate",
    "model.compile",
    "model.cuda_graph",
    "data.source",
    "data.codes",
    "data.labels",
    "data.weights",
    "data.batch_size",
    "data.workers",
    "data.cache_megabytes",
)


def prepare_resume(overrides: Sequence[str], folder: Path) -> tuple[TrainingCLI, Path | None]:
    """Return the parsed run and its checkpoint. A run without a checkpoint starts again."""
    if not (folder / CONFIG).is_file():
        raise ValueError(f"{folder} is not a run: it has no {CONFIG}")
    for key in (word[2:].partition("=")[0] for word in overrides if word.startswith("--")):
        if key not in (*_CHANGEABLE, "print_config") and not key.startswith("trainer."):
            raise ValueError(
                f"--resume cannot change {key}, only trainer.*, {', '.join(_CHANGEABLE)}. "
                f"To continue from these weights, start a run with --model.start_from={folder}"
            )
    (home, paths), path = find_home(folder / CONFIG), folder / CHECKPOINT
    contents = _read(path) if path.exists() else None
    cli = TrainingCLI([f"--config={folder / CONFIG}", *paths, *overrides], fresh=contents is None)
    cli.home = home
    if contents is None:
        return cli, None
    try:
        cli.model.load_state_dict(contents["state_dict"])
    except RuntimeError:
        raise ValueError(f"{path} does not hold the network of {folder / CONFIG}") from None
    if cli.config.trainer.max_steps < (taken := contents["global_step"]):
        raise ValueError(f"trainer.max_steps is below the {taken} steps already taken")
    if cli.config.trainer.max_steps == taken:
        warnings.warn("no step is left: to continue, raise --trainer.max_steps", stacklevel=1)
    return cli, path


class ExactResume(Callback):
    """Makes a resumed run take the same steps as an uninterrupted one."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Restart a step that was accumulating, because a checkpoint holds no gradients."""
        progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        if not progress["is_last_batch"]:
            taken = progress["current"]["ready"] % trainer.accumulate_grad_batches
            for part in ("total", "current"):
                progress[part] = {name: count - taken for name, count in progress[part].items()}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Reset an expired time limit, because the resumed run would otherwise stop at once."""
        for timer in expired_timers(trainer):
            timer.load_state_dict({})
            trainer.should_stop = False

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, index: int
    ) -> None:
        """Seed PyTorch from the batch's number, so that dropout and the like repeat exactly."""
        number = trainer.global_step, index % trainer.accumulate_grad_batches
        entropy = np.random.SeedSequence([self.seed, *number, trainer.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))


def expired_timers(trainer: Any) -> list[Timer]:
    timers = (callback for callback in trainer.callbacks if isinstance(callback, Timer))
    return [timer for timer in timers if (left := timer.time_remaining()) is not None and left <= 0]


def _read(path: Path) -> dict[str, Any]:
    try:
        contents: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        require_known_format(contents["deepadmm_format_version"])
    except (RuntimeError, EOFError, KeyError, OSError, pickle.UnpicklingError):
        raise ValueError(f"{path} is truncated, or is not a deepadmm checkpoint") from None
    except ValueError as error:
        raise ValueError(f"cannot resume from {path}: {error}") from None
    return contents
