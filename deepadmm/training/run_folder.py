"""A run's folder: the names of its files, and making it ready."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from lightning.pytorch.utilities import rank_zero_only

from deepadmm.io.arrays import write_arrays
from deepadmm.io.atomic import atomic_write
from deepadmm.io.locked_files import RetryingFolder, is_locked
from deepadmm.io.models.saved import save
from deepadmm.reports.run import FIGURES
from deepadmm.training.config.parser import TrainingCLI
from deepadmm.training.config.paths import CONFIG, recorded_from

METRICS, CHECKPOINT = "metrics.csv", "checkpoints/last.ckpt"
_MEASUREMENT, _SAVED_MEASUREMENT = "measurement.npy", "measurement.safetensors"
_LOCK = ".train.lock"


def is_leader() -> bool:
    """Whether this process is rank 0, which alone writes."""
    return bool(rank_zero_only(lambda: True)())


@contextmanager
def free_folder(name: str) -> Iterator[Path]:
    """``runs/name``, or the first of ``runs/name-2``, ``runs/name-3``... that is not taken.

    It is made at once, so that two commands cannot both take it, and removed if it stays empty.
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
    """Keep other runs out of the folder. The system drops the lock of a process that is killed."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and a run needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        with suppress(NotImplementedError, OSError):  # some cluster drives have no locks
            try:
                held.enter_context(FileLock(folder / _LOCK, timeout=0))
            except Timeout:
                raise ValueError(
                    f"another run is training in {folder}. Wait for it or stop it, or choose "
                    "another folder with -o."
                ) from None
        try:
            yield
        finally:
            # While it is still held, or this could remove the next run's lock.
            with suppress(OSError):
                (folder / _LOCK).unlink()


def open_folder(cli: TrainingCLI, files: RetryingFolder, *, fresh: bool, force: bool) -> None:
    """Write the config and the measurement, and if the run is ``fresh``, clear an older one."""
    folder, config = files.path, recorded_from(cli.home, cli.resolved_config()).encode()
    if fresh and not force and folder.exists() and any(p.name != _LOCK for p in folder.iterdir()):
        raise ValueError(
            f"{folder} is not empty. Go on with --resume {folder}, or replace it with --force."
        )
    if fresh:
        _replace_run(folder, config)
    elif (folder / CONFIG).read_bytes() != config:
        files.write_bytes(CONFIG, config)
    fixed = cli.datamodule.degradation.fixed
    if fixed is not None and (fresh or not (folder / _MEASUREMENT).exists()):
        arrays = {"measurement": np.asarray(fixed)}
        files.write(_MEASUREMENT, lambda path: write_arrays(path, arrays))
    shared = cli.datamodule.degradation.shared_measurement()
    if shared is not None and (fresh or not (folder / _SAVED_MEASUREMENT).exists()):
        files.write(_SAVED_MEASUREMENT, lambda path: save(shared, path))


def _replace_run(folder: Path, config: bytes) -> None:
    # These two cannot wait: one run's checkpoint must never lie beside another's config.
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
        with suppress(OSError):  # it is reported when its turn comes to be written
            (folder / stale).unlink()
