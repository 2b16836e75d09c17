"""Write the results as JSON and Markdown, a table of the top kernels, and a trace for each row.

There are at most seven files, and each is small enough to copy from a remote machine.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from benchmarks.gpu.isolation import DONE, FAILED, KERNELS, TRACE, Outcome
from benchmarks.gpu.plan import ROWS

_LARGEST_TRACE = 12 * 2**20
_NO_GPU = "This run has no GPU figures. It used a CPU at a small size, so no target applies."


class Report:
    def __init__(self, folder: Path, machine: dict[str, str]) -> None:
        self.folder, self.machine, self.is_gpu = folder, machine, machine["device"] == "cuda"
        self.outcomes: list[Outcome] = []
        self._traces: dict[str, str] = {}
        folder.mkdir(parents=True, exist_ok=True)
        for row in ROWS:  # delete the traces of an earlier run
            self._trace_path(row).unlink(missing_ok=True)
        self._write()

    def add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.outcomes.sort(key=lambda each: list(ROWS).index(each.variant.row))
        self._keep_best_trace(outcome.variant.row)
        self._write()

    def summary(self) -> str:
        """Return the table of results, and a line of details for each variant."""
        lines = [", ".join(f"{name} {value}" for name, value in self.machine.items()), ""]
        lines += [] if self.is_gpu else [_NO_GPU, ""]
        lines += ["| Variant | Measured | Must reach | Aim | Result |", "|---|---|---|---|---|"]
        for outcome in self.outcomes:
            row, figure = ROWS[outcome.variant.row], _figure(outcome)
            measured = "" if figure is None else row.pattern.format(figure)
            targets = (row.pattern.format(target) for target in (row.must_reach, row.aim))
            cells = outcome.variant.name, measured, *targets, self._result(outcome)
            lines.append(f"| {' | '.join(cells)} |")
        measured_rows = dict.fromkeys(outcome.variant.row for outcome in self.outcomes)
        lines += ["", *(f"- The figure of {name} is {ROWS[name].title}." for name in measured_rows)]
        for outcome in self.outcomes:
            details = {
                name: value
                for name, value in outcome.figures.items()
                if name != "figure" and not isinstance(value, dict)
            }
            if outcome.status == FAILED and outcome.log.strip():
                details["last_output"] = outcome.log.strip().splitlines()[-1][:300]
            if details:
                lines.append(f"- {outcome.variant.name}: {_listed(details)}")
        return "\n".join(lines) + "\n"

    def _result(self, outcome: Outcome) -> str:
        figure = _figure(outcome)
        if figure is None:
            return "no peer" if outcome.status == DONE else outcome.status
        verdict = ROWS[outcome.variant.row].verdict(figure) if self.is_gpu else "no GPU figure"
        return verdict if outcome.status == DONE else f"{verdict}, then {outcome.status}"

    def _trace_path(self, row: str) -> Path:
        return self.folder / f"{row}-{TRACE}"

    def _keep_best_trace(self, row: str) -> None:
        def merit(outcome: Outcome) -> float:
            figure = _figure(outcome)
            return -float("inf") if figure is None else ROWS[row].merit(figure)

        for outcome in sorted((o for o in self.outcomes if o.variant.row == row), key=merit)[::-1]:
            trace = outcome.folder / TRACE
            # The table of kernels is written last, so it exists only if the trace is complete.
            if (outcome.folder / KERNELS).exists() and trace.stat().st_size <= _LARGEST_TRACE:
                shutil.copyfile(trace, self._trace_path(row))
                self._traces[self._trace_path(row).name] = outcome.variant.name
                return

    def _write(self) -> None:
        variants, pages, kernels = {}, ["# GPU benchmark\n", self.summary()], ["# Top kernels\n"]
        for outcome in self.outcomes:
            name, row = outcome.variant.name, ROWS[outcome.variant.row]
            variants[name] = {
                "status": outcome.status,
                "result": self._result(outcome),
                "must_reach": row.must_reach,
                "aim": row.aim,
                "seconds": round(outcome.seconds, 1),
                "figures": outcome.figures,
            }
            for title, values in outcome.figures.items():
                if isinstance(values, dict):
                    pages += [f"## {name}, {title.replace('_', ' ')}\n", f"{_listed(values)}\n"]
            if outcome.status != DONE and outcome.log:
                variants[name]["log"] = outcome.log
                pages += [f"## {name}, the end of its output\n", f"````\n{outcome.log}\n````\n"]
            if (outcome.folder / KERNELS).exists():
                kernels += [f"## {name}\n", (outcome.folder / KERNELS).read_text(encoding="utf-8")]
        results = {"machine": self.machine, "variants": variants, "traces": self._traces}
        texts = {
            "results.json": json.dumps(results, indent=2, ensure_ascii=False),
            "results.md": "\n".join(pages),
            "kernels.md": "\n".join(kernels if self.is_gpu else [*kernels, _NO_GPU]),
        }
        for file, text in texts.items():
            (self.folder / file).write_text(text, encoding="utf-8")


def _figure(outcome: Outcome) -> float | None:
    return outcome.figures.get("figure")


def _listed(values: dict[str, Any]) -> str:
    texts = (f"{value:.4g}" if isinstance(value, float) else value for value in values.values())
    pairs = zip(values, texts, strict=True)
    return "; ".join(f"{name.replace('_', ' ')}: {text}" for name, text in pairs)
