"""A sweep's trials: planning them, locking them, and running one of them."""

import json
import os
import shutil
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deepadmm.io.atomic import atomic_write
from deepadmm.io.models.saved import CHECKPOINT
from deepadmm.io.process_lock import try_lock
from deepadmm.jobs.ablate.iterations import write_iterations
from deepadmm.jobs.ablate.sweep_file import Variant
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.run import train
from deepadmm.training.run_folder import is_leader

# A trial's results, or the error that ended it.
Outcome = dict[str, Any] | BaseException

_FINISHED = "finished.json"


@dataclass(frozen=True)
class Trial:
    """One run of a sweep. ``labels`` has its value on each axis, and ``words`` its arguments."""

    labels: dict[str, str]
    seed: int
    words: list[str]
    folder: Path
    number: int | None = None  # its place in a search, or None for a run that the report shows

    def __str__(self) -> str:
        return ", ".join(f"{axis} {label}" for axis, label in self.labels.items())

    def row(self) -> dict[str, Any]:
        """Return the columns that identify this trial in ``results.csv``."""
        grid = {f"grid.{axis}": label for axis, label in self.labels.items()}
        return grid | {"seed": self.seed, "folder": self.folder.as_posix()}


def build(variant: Variant) -> TrainingCLI:
    """Build a variant's data and model. An error names the variant."""
    try:
        with quiet_lightning():
            return TrainingCLI(variant.words)
    except ValueError as error:
        raise ValueError(f"variant {variant}: {error}") from None


def trials_of(variant: Variant, seeds: Sequence[int], config_digest: str) -> list[Trial]:
    # The config's digest is in the name, so a changed variant never reuses an old result.
    folder, trials = Path(f"{variant.name}-{config_digest}"), []
    for seed in seeds:
        words = [*variant.words, f"--seed_everything={seed}"]
        trials.append(Trial(variant.labels, seed, words, folder / f"seed-{seed}"))
    return trials


def is_finished(trial: Trial, output: Path) -> bool:
    return (output / trial.folder / _FINISHED).exists()


def reuse(trials: Sequence[Trial], output: Path, elsewhere: Path) -> None:
    """Copy in the finished runs under ``elsewhere`` that have a trial's config and seed."""
    finished = {_identity(path.parent): path.parent for path in sorted(elsewhere.rglob(_FINISHED))}
    for trial in lock_each([t for t in trials if _identity(t.folder) in finished], output):
        source, target = finished[_identity(trial.folder)], output / trial.folder
        if not is_finished(trial, output):
            # The marker file is copied last, so that an interrupted copy does not count.
            unmarked = shutil.ignore_patterns(_FINISHED)
            shutil.copytree(source, target, ignore=unmarked, dirs_exist_ok=True)
            with atomic_write(target / _FINISHED) as temporary:
                shutil.copyfile(source / _FINISHED, temporary)


def _identity(run: Path) -> tuple[str, str]:
    """Return a run's config digest and seed. Its labels may differ between sweeps."""
    return run.parent.name.rpartition("-")[2], run.name


def is_one_of_several_ranks() -> bool:
    return any(int(os.environ.get(name, 1)) > 1 for name in ("WORLD_SIZE", "SLURM_NTASKS"))


def lock_each(trials: Sequence[Trial], output: Path) -> Iterator[Trial]:
    """Yield each trial while holding its lock, so that several commands can share a sweep.

    A trial that another command has locked comes last, after that command releases it.
    """
    if not is_leader():
        yield from trials
        return
    # The ranks of torchrun or SLURM each run the whole sweep, and must keep the same order.
    queue = [(trial, is_one_of_several_ranks()) for trial in trials]
    for trial, wait in queue:
        path = output / trial.folder.with_name(f".{trial.folder.name}.lock")
        path.parent.mkdir(parents=True, exist_ok=True)
        with try_lock(path, wait=wait) as is_free:
            if is_free:
                yield trial
            else:
                queue.append((trial, True))


def run_trial(trial: Trial, output: Path, *, quiet: bool = False) -> dict[str, Any]:
    """Return the trial's results. A finished run is skipped, and an unfinished one resumes."""
    folder = output / trial.folder
    if is_finished(trial, output):
        return dict(json.loads((folder / _FINISHED).read_text()))
    resume = (folder / CHECKPOINT).exists()
    words = ([] if resume else trial.words) + ["--trainer.enable_progress_bar=false"] * quiet
    began = time.process_time()
    summary = train(words, folder, resume=resume, force=True, relaunch=False)
    scores = {name: value for name, value in summary.metrics.items() if name.startswith("val_")}
    results = {**scores, "parameters": summary.parameters, "seconds": summary.metrics["seconds"]}
    if not resume:  # the time before an interruption is not recorded
        results["processor_seconds"] = round(time.process_time() - began, 2)
    if summary.leader:
        if trial.number is None:
            try:
                write_iterations(folder)
            except Exception as error:  # The run's scores must not be lost over an extra file.
                warnings.warn(f"{folder} gets no iterations.csv: {error}", stacklevel=1)
        # The marker comes last, so that a run that is interrupted here still gets every file.
        with atomic_write(folder / _FINISHED) as temporary:
            temporary.write_text(json.dumps(results))
    return results
