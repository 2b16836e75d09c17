"""A whole sweep: checking it, running its searches and its trials, and writing its report."""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from deepadmm.io.atomic import check_output
from deepadmm.jobs.ablate import search, sweep
from deepadmm.jobs.ablate.digest import digest
from deepadmm.jobs.ablate.runner import Runner
from deepadmm.jobs.ablate.scores import checked_scores, is_self_supervised, logged_by
from deepadmm.jobs.ablate.sweep import Trial
from deepadmm.jobs.ablate.sweep_file import Sweep
from deepadmm.reports.sweep import FILES, write_report


class Ablation:
    """Constructing it checks every variant and the output folder, and writes nothing."""

    def __init__(self, settings: Sweep, output: Path, *, force: bool, reuse: Path | None) -> None:
        if reuse and not reuse.is_dir():
            raise ValueError(f"--reuse: {reuse} is not a folder")
        self.settings, self.output, self.reuse = settings, output, reuse
        variants, logged = [], []
        for variant in settings.variants:
            cli = sweep.build(variant)
            variants.append((variant, digest(cli)))
            if settings.scores or settings.search or is_self_supervised(cli):
                logged.append(logged_by(cli))
        # Otherwise the report chooses the score, from the columns of the results.
        is_settled = len(logged) == len(variants)
        self.scores = checked_scores(settings.scores, logged) if is_settled else []
        self.trials: list[Trial] = []
        self.searches: list[search.VariantSearch] = []
        self._rows: dict[tuple[Any, ...], dict[str, Any]] = {}
        names: Sequence[str] = FILES
        if settings.search:
            self.searches = search.plan_searches(variants, settings.search, self.scores[0], output)
            names = [*FILES, *search.file_names(self.searches)]
        else:
            for variant, config_digest in variants:
                self.trials += sweep.trials_of(variant, settings.seeds, config_digest)
        folders = [each.folder for each in self.trials] + [each.folder for each in self.searches]
        restarted = any((output / folder).exists() for folder in folders)
        for name in names:
            check_output(output / name, force=force or restarted)

    def run(self, runner: Runner) -> Iterator[BaseException]:
        """Run whatever is not finished, and yield each error as it happens."""
        if self.searches:
            yield from search.run_searches(self.searches, runner)
            search.write_searches(self.searches, self.output, self.settings.seeds[0])
            yield from self._plan_winners()
        if self.reuse:
            sweep.reuse(self.trials, self.output, self.reuse)
        for trial in self.trials:
            self._note(trial, {})  # This fixes the order of the rows.
        for trial, outcome in runner.run(deque(self.trials)):
            if isinstance(outcome, BaseException):
                yield outcome
                outcome = {"error": str(outcome)}
            self._note(trial, outcome)

    def report(self) -> str:
        """Write the tables and figures, and return the Markdown."""
        rows = list(self._rows.values())
        return write_report(self.output, rows, self.scores, self.settings.compare)

    def _plan_winners(self) -> Iterator[BaseException]:
        seeds = self.settings.seeds
        for each in self.searches:
            if winner := each.winner():
                for trial in sweep.trials_of(winner, seeds, digest(sweep.build(winner))):
                    self.trials.append(trial)
                    self._note(trial, search.columns(each.best_values() or {}))
            else:
                cause = "no trial of its search finished. trials.csv gives the causes"
                yield ValueError(f"variant {each.variant}: {cause}")
                for seed in seeds:
                    self._note(Trial(each.variant.labels, seed, [], each.folder), {"error": cause})

    def _note(self, trial: Trial, columns: dict[str, Any]) -> None:
        self._rows.setdefault((*trial.labels.values(), trial.seed), trial.row()).update(columns)
