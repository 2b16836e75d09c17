"""What a sweep found: a CSV of its runs, and a table and a plot of its variants."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import pandas as pd
from matplotlib.figure import Figure

from deepadmm.io.patient import PatientFolder
from deepadmm.io.tables.frames import write_table
from deepadmm.reports.figures import plain, save_figure


class Trial(Protocol):
    """What the report shows of one run in the grid."""

    @property
    def labels(self) -> dict[str, str]: ...
    @property
    def seed(self) -> int: ...
    @property
    def folder(self) -> Path: ...


def write_report(output: Path, outcomes: Sequence[tuple[Trial, dict[str, Any]]]) -> str:
    """Write ``results.csv``, ``.md`` and ``.png``, returning the table. Failures have ``error``."""
    rows = [
        {**{f"grid.{axis}": text for axis, text in trial.labels.items()}, "seed": trial.seed}
        | {"folder": trial.folder.as_posix(), **figures}
        for trial, figures in outcomes
    ]
    runs, files = pd.DataFrame(rows), PatientFolder(output)
    files.write("results.csv", lambda path: write_table(path, pd.DataFrame(rows)))

    scores = "val_accuracy", "val_psnr", "val_nmse_db"
    metric = next((name for name in scores if name in runs), "val_loss")
    runs = runs.reindex(columns=list(dict.fromkeys([*runs, metric, "parameters", "seconds"])))
    axes = [name for name in runs if name.startswith("grid.")]
    variants = runs.groupby(axes, sort=False).agg(
        mean=(metric, "mean"),
        deviation=(metric, "std"),
        finished=(metric, "count"),
        seeds=("seed", "count"),
        parameters=("parameters", "max"),
        seconds=("seconds", "mean"),
    )
    labels = variants.index.to_frame().to_numpy().tolist()
    names = [axis.removeprefix("grid.") for axis in axes]
    table = _markdown(names, metric, labels, variants)
    files.write_bytes("results.md", table.encode())
    plot = _plot(names, metric, labels, variants)
    files.write("results.png", lambda path: save_figure(path, plot))
    files.finish()
    return table


def _markdown(axes: list[str], metric: str, labels: list[list[str]], variants: pd.DataFrame) -> str:
    header = [*map(_literal, axes), metric, "parameters", "seconds", "runs"]
    lines = [header, ["---"] * len(header)]
    style = ".2%" if metric == "val_accuracy" else ".2f"
    for label, row in zip(labels, variants.itertuples(), strict=True):
        figures = ["failed", "", ""]
        if row.finished:
            spread = f" ± {row.deviation:{style}}" if row.finished > 1 else ""
            figures = [
                f"{row.mean:{style}}{spread}",
                f"{row.parameters:,.0f}",
                f"{row.seconds:.1f}",
            ]
        lines.append([*map(_literal, label), *figures, f"{row.finished}/{row.seeds}"])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _literal(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", " ".join(text.split()))


def _plot(axes: list[str], metric: str, labels: list[list[str]], variants: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 1.5 + 0.35 * len(labels)), layout="constrained")
    plot, positions = figure.subplots(), range(len(labels))
    plot.errorbar(variants["mean"], positions, xerr=variants["deviation"].fillna(0), fmt="o")
    plot.set_yticks(positions, [plain(", ".join(label)[:60]) for label in labels])
    plot.set(title=plain(", ".join(axes)), xlabel=f"{metric}, mean ± deviation over seeds")
    plot.set_ylim(len(labels) - 0.5, -0.5)
    plot.grid(axis="x", alpha=0.3)
    return figure
