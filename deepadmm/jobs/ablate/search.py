"""Searching for each variant's best values."""

import hashlib
import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from deepadmm.io.locked_files import RetryingFolder
from deepadmm.io.process_lock import try_lock
from deepadmm.io.tables.frames import write_table
from deepadmm.io.user_modules import record_folders
from deepadmm.jobs.ablate import sweep
from deepadmm.jobs.ablate.pruning import Pruning, history_of
from deepadmm.jobs.ablate.runner import Runner
from deepadmm.jobs.ablate.search_space import Search, examples
from deepadmm.jobs.ablate.study import Record, Study, import_optuna
from deepadmm.jobs.ablate.sweep import Outcome, Trial, build
from deepadmm.jobs.ablate.sweep_file import Variant, as_arguments
from deepadmm.reports.comparison import Score
from deepadmm.training.config.files import as_text, recorded_from

_TRIALS = "trials.csv"
_PRUNING = "--trainer.callbacks+=" + as_text(
    {"class_path": f"{Pruning.__module__}.{Pruning.__name__}"}
)


class VariantSearch:
    """The search of one variant. It leaves out the keys that the variant sets itself."""

    def __init__(
        self, variant: Variant, digest: str, search: Search, score: Score, output: Path
    ) -> None:
        space = {key: each for key, each in search.space.items() if not variant.sets(key)}
        self.variant, self.output = variant, output
        self.study = Study(replace(search, space=space), score)
        for values in examples(space):
            build(self._with(values, in_labels=True))
        # The number of trials is not in the name, so raising it continues the same search.
        settings = repr((digest, replace(self.study.search, trials=1), score))
        name = f"{variant.name}-{hashlib.sha256(settings.encode()).hexdigest()[:8]}"
        self.folder = Path("search", name)
        self.running = 0
        self._unfinished: deque[int] = deque()

    def load(self) -> None:
        """Read the saved trials. Those that were running, or that failed, will run again."""
        if saved := Study.read(self.output / self.folder):
            self.study.records = saved.records
        states = enumerate(record.state for record in self.study.records)
        self._unfinished = deque(n for n, state in states if state in ("running", "failed"))

    def next_trial(self) -> Trial | None:
        study, records = self.study, self.study.records
        if self._unfinished:
            index = self._unfinished.popleft()
            records[index] = Record(records[index].values)
        elif study.search.space and len(records) < study.search.trials and (new := study.suggest()):
            index = len(records)
            records.append(Record(new))
        else:
            return None
        study.write(self.output / self.folder)
        self.running += 1
        return self._trial(index)

    def record(self, trial: Trial, outcome: Outcome) -> BaseException | None:
        """Save a trial's outcome. Return its error, unless training only diverged."""
        assert trial.number is not None
        record, score = self.study.records[trial.number - 1], self.study.score.name
        if not isinstance(outcome, BaseException) and score not in outcome:
            outcome = ValueError(f"{trial.folder} gave no {score}")
        if isinstance(outcome, BaseException):
            record.state = "diverged" if isinstance(outcome, FloatingPointError) else "failed"
            record.results = {"error": str(outcome)}
        elif math.isnan(outcome[score]):
            record.state, record.results = "diverged", outcome
        else:
            record.history, is_pruned = history_of(self.output / trial.folder, score)
            record.state, record.results = "pruned" if is_pruned else "finished", outcome
        self.study.write(self.output / self.folder)
        self.running -= 1
        return outcome if isinstance(outcome, BaseException) and record.state == "failed" else None

    def best_values(self) -> dict[str, Any] | None:
        """Return the winner's values, or None if no trial finished."""
        best = self.study.best()
        return best.values if best else None if self.study.search.space else {}

    def winner(self) -> Variant | None:
        return None if (values := self.best_values()) is None else self._with(values)

    def rows(self) -> Iterator[dict[str, Any]]:
        best = self.study.best()
        for index, record in enumerate(self.study.records):
            yield {
                **{f"grid.{axis}": label for axis, label in self.variant.labels.items()},
                "trial": index + 1,
                **columns(record.values),
                "state": record.state,
                "best": record is best,
                "step": record.history[-1][0] if record.history else None,
                "folder": self._trial(index).folder.as_posix(),
                **record.results,
            }

    def _with(self, values: dict[str, Any], *, in_labels: bool = False) -> Variant:
        labels = {key: as_text(value) for key, value in values.items()} if in_labels else {}
        words = [*self.variant.words, *as_arguments(values)]
        return replace(self.variant, labels=self.variant.labels | labels, words=words)

    def _trial(self, index: int) -> Trial:
        search, variant = (
            self.study.search,
            self._with(self.study.records[index].values, in_labels=True),
        )
        words = [*variant.words, f"--seed_everything={search.seed}"]
        words += [_PRUNING] * (search.pruner != "none")
        folder = self.folder / f"trial-{index + 1}"
        return Trial(variant.labels, search.seed, words, folder, index + 1)


def plan_searches(
    variants: Sequence[tuple[Variant, str]], search: Search, score: Score, output: Path
) -> list[VariantSearch]:
    """Return each variant's search, after building it with the ends of every range.

    Each variant comes with the digest of its config.
    """
    import_optuna()
    if sweep.is_one_of_several_ranks():
        raise ValueError("a search starts its own trials: run it without torchrun or srun")
    if not score.name.startswith("val_"):
        raise ValueError(f"a search needs a validation score first in score, got {score.name!r}")
    return [VariantSearch(*each, search, score, output) for each in variants]


def run_searches(searches: Sequence[VariantSearch], runner: Runner) -> Iterator[BaseException]:
    """Run every search's trials, and yield the error of each trial that fails."""
    runner.output.mkdir(parents=True, exist_ok=True)
    with try_lock(runner.output / ".search.lock") as is_free:
        if not is_free:
            raise ValueError(f"another command is running a search in {runner.output}")
        # Variants with the same name and config share a folder, and so they share their trials.
        owners = {search.folder: search for search in searches}
        for search in owners.values():
            search.load()
        waiting, unfinished = deque[Trial](), list(owners.values())

        def fill() -> None:
            # The jobs are spread over the variants, so each trial learns from more finished ones.
            while unfinished and sum(each.running for each in owners.values()) < runner.jobs:
                search = min(unfinished, key=lambda each: each.running)
                if trial := search.next_trial():
                    waiting.append(trial)
                else:
                    unfinished.remove(search)

        fill()
        for trial, outcome in runner.run(waiting):
            if error := owners[trial.folder.parent].record(trial, outcome):
                yield error
            fill()
        for search in searches:
            search.study = owners[search.folder].study


def write_searches(searches: Sequence[VariantSearch], output: Path, seed: int) -> None:
    """Write the table of all trials, and the config of each variant's best one."""
    files = RetryingFolder(output)
    table = pd.DataFrame([row for search in searches for row in search.rows()])
    files.write(_TRIALS, partial(write_table, frame=table.astype({"step": "Int64"})))
    modules: list[str] = []
    for search, name in zip(searches, file_names(searches)[1:], strict=True):
        if winner := search.winner():
            seeded = replace(winner, words=[*winner.words, f"--seed_everything={seed}"])
            cli = build(seeded)
            files.write_bytes(name, recorded_from(Path.cwd(), cli.resolved_config()).encode())
            modules += cli.modules
    record_folders(output, modules)
    files.finish()


def file_names(searches: Sequence[VariantSearch]) -> list[str]:
    """Return the name of the table, and then the name of each variant's best config."""
    if len(searches) == 1:
        return [_TRIALS, "best.yaml"]
    counts = Counter(search.variant.name.lower() for search in searches)
    names = (
        search.variant.name if counts[search.variant.name.lower()] == 1 else search.folder.name
        for search in searches
    )
    return [_TRIALS, *(f"best-{name}.yaml" for name in names)]


def columns(values: dict[str, Any]) -> dict[str, Any]:
    return {f"search.{key}": value for key, value in values.items()}
