"""A run's folder: creating and locking it, and resuming from its checkpoint."""

import itertools
import pickle
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities import rank_zero_only

from deepadmm.io.arrays import write_arrays
from deepadmm.io.atomic import atomic_write
from deepadmm.io.locked_files import RetryingFolder, is_locked
from deepadmm.io.models.saved import CHECKPOINT, require_known_format, save
from deepadmm.io.process_lock import try_lock
from deepadmm.reports.run import FIGURES, SCHEDULE
from deepadmm.training.config.files import CONFIG, path_overrides, read_from_here, recorded_from
from deepadmm.training.config.parser import TrainingCLI

METRICS = "metrics.csv"
_MEASUREMENT, _SAVED_MEASUREMENT = "measurement.npy", "measurement.safetensors"
_LOCK = ".train.lock"
_CHANGEABLE = (
    "model.learning_rate",
    "model.scalar_learning_rate",
    "model.context_learning_rate",
    "model.compile",
    "model.cuda_graph",
    "data.source",
    "data.targets",
    "data.codes",
    "data.labels",
    "data.weights",
    "data.batch_size",
    "data.workers",
    "data.cache_megabytes",
)


def is_leader() -> bool:
    """True if this process is rank 0, the only one that writes files."""
    return bool(rank_zero_only(lambda: True)())


@contextmanager
def free_folder(name: str) -> Iterator[Path]:
    """Yield the first of ``runs/name``, ``runs/name-2``, ``runs/name-3``... that does not exist.

    It is created at once, so that no other command takes it. It is removed if it stays empty.
    """
    runs = Path("runs")
    if not is_leader():
        yield runs / name
        return
    made = [] if runs.exists() else [runs]
    for suffix in itertools.chain([""], (f"-{number}" for number in itertools.count(2))):
        folder = runs / f"{name}{suffix}"
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    try:
        yield folder
    finally:
        with suppress(OSError):
            for each in (folder, *made):
                each.rmdir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock the folder against other runs. The system releases the lock of a killed process."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and a run needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with try_lock(folder / _LOCK) as is_free:
        if not is_free:
            raise ValueError(
                f"another run is training in {folder}. Wait for it or stop it, or choose "
                "another folder with -o."
            )
        try:
            yield
        finally:
            # Remove the file while holding the lock, or the next run's lock could be removed.
            with suppress(OSError):
                (folder / _LOCK).unlink()


def open_folder(cli: TrainingCLI, files: RetryingFolder, *, fresh: bool, force: bool) -> None:
    """Write the config and the measurement. A ``fresh`` run also clears any older run."""
    folder, config = files.path, recorded_from(cli.home, cli.resolved_config()).encode()
    if fresh and not force and folder.exists() and any(p.name != _LOCK for p in folder.iterdir()):
        raise ValueError(
            f"{folder} is not empty. Continue with --resume {folder}, or replace it with --force."
        )
    if fresh:
        _replace_run(folder, config)
    elif (folder / CONFIG).read_bytes() != config:
        files.write_bytes(CONFIG, config)
    fixed = cli.datamodule.degradation.shared_array
    if fixed is not None and (fresh or not (folder / _MEASUREMENT).exists()):
        arrays = {"measurement": np.asarray(fixed)}
        files.write(_MEASUREMENT, lambda path: write_arrays(path, arrays))
    shared = cli.datamodule.degradation.shared_measurement()
    if shared is not None and (fresh or not (folder / _SAVED_MEASUREMENT).exists()):
        files.write(_SAVED_MEASUREMENT, lambda path: save(shared, path))


def _replace_run(folder: Path, config: bytes) -> None:
    # Do both at once, so that one run's checkpoint never lies beside another run's config.
    try:
        with atomic_write(folder / CONFIG) as temporary:
            temporary.write_bytes(config)
            (folder / CHECKPOINT).unlink(missing_ok=True)
    except OSError as error:
        if is_locked(error) and (folder / CONFIG).exists():
            raise ValueError(
                f"{error.filename} cannot be replaced ({error.strerror}). "
                "Close any program that has it open, or choose another folder with -o."
            ) from None
        raise
    # The two models stay until step 0 replaces them, because another rank may start from one.
    for stale in (METRICS, SCHEDULE, _MEASUREMENT, _SAVED_MEASUREMENT, *FIGURES):
        with suppress(OSError):  # A locked file is reported when it is next written.
            (folder / stale).unlink()


def prepare_resume(overrides: Sequence[str], folder: Path) -> tuple[TrainingCLI, Path | None]:
    """Return the parsed run and its checkpoint, if it has one. The folder is not changed."""
    if not (folder / CONFIG).is_file():
        raise ValueError(f"{folder} is not a run: it has no {CONFIG}")
    for key in (word[2:].partition("=")[0] for word in overrides if word.startswith("--")):
        if key not in (*_CHANGEABLE, "print_config") and not key.startswith("trainer."):
            raise ValueError(
                f"--resume cannot change {key}, only trainer.*, {', '.join(_CHANGEABLE)}. "
                f"To continue from these weights, start a run with --model.start_from={folder}"
            )
    (config, home), path = read_from_here(folder / CONFIG), folder / CHECKPOINT
    paths = [] if home == Path.cwd() else path_overrides(config)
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
