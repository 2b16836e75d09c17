"""Creating, locking and preparing a run's folder."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from lightning.pytorch.utilities import rank_zero_only

from deepadmm.io.arrays import write_arrays
from deepadmm.io.atomic import atomic_write
from deepadmm.io.locked_files import RetryingFolder, is_locked
from deepadmm.io.models.saved import save
from deepadmm.io.process_lock import try_lock
from deepadmm.reports.run import FIGURES
from deepadmm.training.config.parser import TrainingCLI
from deepadmm.training.config.paths import CONFIG, recorded_from

METRICS, CHECKPOINT = "metrics.csv", "checkpoints/last.ckpt"
_MEASUREMENT, _SAVED_MEASUREMENT = "measurement.npy", "measurement.safetensors"
_LOCK = ".train.lock"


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
    for stale in (METRICS, _MEASUREMENT, _SAVED_MEASUREMENT, *FIGURES):
        with suppress(OSError):  # A locked file is reported when it is next written.
            (folder / stale).unlink()
