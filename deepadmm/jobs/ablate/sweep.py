"""A grid of overrides on a base config, over several seeds."""

import hashlib
import itertools
import json
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from deepadmm.io.atomic import atomic_write
from deepadmm.training.config.files import find_config, read_config, unknown_key
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.run import train
from deepadmm.training.run_folder import CHECKPOINT, is_leader

_KEYS = ("base", "seeds", "overrides", "grid")
_FINISHED = "finished.json"
# The lines that later keys add to a resolved config at their defaults. A digest leaves them out,
# so that a sweep still finds the runs that an earlier release finished.
_LATER_DEFAULTS = (
    "      density: 0.1",
    "    start: zero",
    "  labels: null",
    "  labels_key: null",
    "      norm_spread: 1.0",
    "    parts: null",
    "  weight_decay: 0.0",
    "  dropout: 0.0",
    "  weights: null",
    "  optimizer: adam",
    "  compile: false",
    "  cuda_graph: false",
    "  margin: 0",
    "  turns: false",
    "  context_learning_rate: null",
    "  cost_floor: 0.0",
    "  image_model: null",
    "  zoom_out: 1.0",
    *(f"    {key}: null" for key in ("smooth", "coils", "physics", "radius", "photons")),
    *(f"    {key}: false" for key in ("centred", "relative", "camera")),
    *(f"    {line}" for line in ("border: circular", "scale: 2", "loss: l2", "impulse: 0.0")),
)


@dataclass(frozen=True)
class Trial:
    """One run: its label on each axis of the grid, its arguments, and its folder in the sweep."""

    labels: dict[str, str]
    seed: int
    words: list[str]
    folder: Path

    def __str__(self) -> str:
        return ", ".join(f"{axis} {label}" for axis, label in self.labels.items())


def plan(path: Path, overrides: Sequence[str] = ()) -> list[Trial]:
    """Every trial of a sweep file. Each variant is built and tried on a batch first."""
    sweep = read_config(path)
    for key in sweep.keys() - set(_KEYS):
        raise unknown_key(str(key), _KEYS)
    seeds = sweep.get("seeds", [0, 1, 2])
    if "base" not in sweep or not sweep.get("grid") or not isinstance(sweep["grid"], dict):
        raise ValueError(f"{path} is not a sweep: it needs a base config and a grid of keys")
    if not isinstance(seeds, list) or not seeds or any(type(seed) is not int for seed in seeds):
        raise ValueError(f"{path}: seeds must be a list of integers, such as [0, 1, 2]")
    shared = [f"--config={find_config(str(sweep['base']), path.parent)}"]
    shared += [*_as_arguments(sweep.get("overrides") or {}), *overrides]

    trials = []
    axes = {str(name): _choices(str(name), values) for name, values in sweep["grid"].items()}
    varied = {_key(w) for choices in axes.values() for words in choices.values() for w in words}
    for key in varied & set(map(_key, overrides)):
        raise ValueError(f"{key} is set by the grid of {path}, so it cannot be overridden")
    for combination in itertools.product(*(choices.items() for choices in axes.values())):
        labels = {axis: label for axis, (label, _) in zip(axes, combination, strict=True)}
        words = shared + [word for _, choice in combination for word in choice]
        try:
            with quiet_lightning():
                resolved = TrainingCLI(words).resolved_config()
        except ValueError as error:
            raise ValueError(f"variant {Trial(labels, 0, [], path)}: {error}") from None
        # The config's digest is in the name, so a changed variant never reuses an old result.
        name = re.sub(r"[^\w.]+", "-", "-".join(labels.values())).strip("-.")[:60]
        folder = Path(f"{name}-{_digest(resolved)}")
        trials += [
            Trial(labels, seed, [*words, f"--seed_everything={seed}"], folder / f"seed-{seed}")
            for seed in dict.fromkeys(seeds)
        ]
    return trials


def is_finished(trial: Trial, output: Path) -> bool:
    return (output / trial.folder / _FINISHED).exists()


def reuse(trials: Sequence[Trial], output: Path, elsewhere: Path) -> None:
    """Copy in the finished runs under ``elsewhere`` that have a trial's config and seed."""
    if not elsewhere.is_dir():
        raise ValueError(f"--reuse: {elsewhere} is not a folder")
    finished = {_identity(path.parent): path.parent for path in sorted(elsewhere.rglob(_FINISHED))}
    for trial in claimed([t for t in trials if _identity(t.folder) in finished], output):
        source, target = finished[_identity(trial.folder)], output / trial.folder
        if not is_finished(trial, output):
            # The mark comes last, so that a copy that is cut short does not count.
            unmarked = shutil.ignore_patterns(_FINISHED)
            shutil.copytree(source, target, ignore=unmarked, dirs_exist_ok=True)
            with atomic_write(target / _FINISHED) as temporary:
                shutil.copyfile(source / _FINISHED, temporary)


def _identity(run: Path) -> tuple[str, str]:
    """The config's digest and the seed, from a run's folder. Labels differ between sweeps."""
    return run.parent.name.rpartition("-")[2], run.name


def is_one_of_several_ranks() -> bool:
    return any(int(os.environ.get(name, 1)) > 1 for name in ("WORLD_SIZE", "SLURM_NTASKS"))


def claimed(trials: Sequence[Trial], output: Path) -> Iterator[Trial]:
    """Each trial, locked until the next is asked for, so that several commands can share a sweep.

    Those that another command holds come last, when it lets go of them.
    """
    if not is_leader():
        yield from trials
        return
    # The ranks of torchrun or SLURM each run the whole sweep, and must keep to one order.
    queue = [(trial, is_one_of_several_ranks()) for trial in trials]
    for trial, wait in queue:
        path = output / trial.folder.with_name(f".{trial.folder.name}.lock")
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            with suppress(NotImplementedError, OSError):  # some cluster drives have no locks
                try:
                    held.enter_context(FileLock(path, timeout=-1 if wait else 0))
                except Timeout:
                    queue.append((trial, True))
                    continue
            yield trial


def one_by_one(
    trials: Sequence[Trial], output: Path, on_start: Callable[[Trial], None]
) -> Iterator[tuple[Trial, dict[str, Any] | BaseException]]:
    """Each trial with its figures, or its error: whatever one run does, the others still count."""
    for trial in claimed(trials, output):
        on_start(trial)
        try:
            yield trial, run_trial(trial, output)
        except Exception as error:
            yield trial, error


def run_trial(trial: Trial, output: Path, *, quiet: bool = False) -> dict[str, Any]:
    """The trial's figures. A finished run is not repeated, and an unfinished one is resumed."""
    folder = output / trial.folder
    if is_finished(trial, output):
        return dict(json.loads((folder / _FINISHED).read_text()))
    resume = (folder / CHECKPOINT).exists()
    words = ([] if resume else trial.words) + ["--trainer.enable_progress_bar=false"] * quiet
    began = time.process_time()
    summary = train(words, folder, resume=resume, force=True, relaunch=False)
    scores = {name: value for name, value in summary.metrics.items() if name.startswith("val_")}
    figures = {**scores, "parameters": summary.parameters, "seconds": summary.metrics["seconds"]}
    if not resume:  # the earlier part's is not known
        figures["processor_seconds"] = round(time.process_time() - began, 2)
    if summary.leader:
        with atomic_write(folder / _FINISHED) as temporary:
            temporary.write_text(json.dumps(figures))
    return figures


def _digest(config: str) -> str:
    # Shipped configs once had no workers, and workers change no result.
    lines = config.replace("\n  workers: auto\n", "\n  workers: 0\n").split("\n")
    kept = (line for line in lines if line not in _LATER_DEFAULTS)
    return hashlib.sha256("\n".join(kept).encode()).hexdigest()[:8]


def _choices(axis: str, values: Any) -> dict[str, list[str]]:
    """A list gives the values of the key ``axis``. A mapping names whole sets of overrides."""
    if isinstance(values, list) and values:
        return {_as_text(value): _as_arguments({axis: value}) for value in values}
    if isinstance(values, dict) and values:
        return {_as_text(name): _as_arguments(changes or {}) for name, changes in values.items()}
    raise ValueError(f"grid entry {axis!r} must be a list of values, or named sets of overrides")


def _as_arguments(overrides: Any) -> list[str]:
    if not isinstance(overrides, dict):
        raise ValueError(f"overrides must map config keys to values, got {overrides!r}")
    return [f"--{key}={_as_text(value)}" for key, value in overrides.items()]


def _key(word: str) -> str:
    return word.partition("=")[0]


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
