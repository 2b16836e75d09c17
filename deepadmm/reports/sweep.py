"""A sweep's report: a CSV file of its runs, and a table and a plot of its variants."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from deepadmm.io.locked_files import RetryingFolder
from deepadmm.io.tables.frames import write_table
from deepadmm.reports.figures import plain, save_figure

_METRICS = "metrics.csv"
# The report shows the first of these scores that the runs have.
_SCORES = {
    "val_accuracy": "accuracy",
    "val_psnr": "PSNR, dB",
    "val_nmse_db": "NMSE, dB",
    "val_loss": "loss",
}


def write_report(output: Path, rows: Sequence[dict[str, Any]]) -> str:
    """Write ``results.csv``, ``results.md`` and ``results.png``, and return the Markdown table.

    Each row holds a run's ``grid.*`` labels, ``seed`` and ``folder``, and its scores or ``error``.
    """
    runs, files = pd.DataFrame(rows), RetryingFolder(output)
    files.write("results.csv", lambda path: write_table(path, pd.DataFrame(rows)))

    metric = next((name for name in _SCORES if name in runs), "val_loss")
    needed = metric, "parameters", "seconds", "processor_seconds"
    runs = runs.reindex(columns=list(dict.fromkeys([*runs, *needed])))
    axes = [name for name in runs if name.startswith("grid.")]
    variants = runs.groupby(axes, sort=False).agg(
        mean=(metric, "mean"),
        deviation=(metric, "std"),
        finished=(metric, "count"),
        seeds=("seed", "count"),
        parameters=("parameters", "max"),
        seconds=("seconds", "mean"),
        processor=("processor_seconds", "mean"),
    )
    names = [axis.removeprefix("grid.") for axis in axes]
    table = _markdown(names, metric, variants)
    files.write_bytes("results.md", table.encode())
    plot = _plot(output, names, metric, runs)
    files.write("results.png", lambda path: save_figure(path, plot))
    files.finish()
    return table


def _markdown(axes: list[str], metric: str, variants: pd.DataFrame) -> str:
    header = [*map(_escape, axes), metric, "parameters", "seconds", "runs", "processor seconds"]
    lines = [header, ["---"] * len(header)]
    style = ".2%" if metric == "val_accuracy" else ".2f"
    labels = variants.index.to_frame().to_numpy().tolist()
    for label, row in zip(labels, variants.itertuples(), strict=True):
        values = ["failed", "", ""]
        if row.finished:
            spread = f" ± {row.deviation:{style}}" if row.finished > 1 else ""
            values = [f"{row.mean:{style}}{spread}", f"{row.parameters:,.0f}", f"{row.seconds:.1f}"]
        processor = "" if pd.isna(row.processor) else f"{row.processor:.1f}"
        lines.append([*map(_escape, label), *values, f"{row.finished}/{row.seeds}", processor])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", " ".join(text.split()))


def _curve(run: Path, metric: str) -> "pd.Series[float]":
    """Return the score at each step. It is empty if the run's metrics file was removed."""
    try:
        return pd.read_csv(run / _METRICS, index_col="step")[metric]
    except (OSError, ValueError, KeyError):
        return pd.Series(dtype=float)


def _plot(output: Path, axes: list[str], metric: str, runs: pd.DataFrame) -> Figure:
    """Plot each variant's final scores beside its training curves, which show convergence."""
    variants = runs.groupby([f"grid.{axis}" for axis in axes], sort=False)
    figure = Figure(figsize=(9, max(1.2 + 0.3 * len(variants), 2.8)), layout="constrained")
    ends, curves = figure.subplots(1, 2, width_ratios=[5, 4])
    names = []
    for row, (label, seeds) in enumerate(variants):
        names.append(plain(", ".join(label)[:60]))
        finished, colour = seeds.dropna(subset=metric), f"C{row}"
        if finished.empty:
            continue
        scores = finished[metric]
        ends.errorbar(scores.mean(), row, xerr=scores.std(), fmt="|", ms=14, mew=2, color=colour)
        ends.plot(scores, [row] * len(scores), "o", ms=5, alpha=0.45, color=colour)
        paths = pd.concat([_curve(output / run, metric) for run in finished["folder"]], axis=1)
        paths = paths.sort_index()
        curves.plot(paths.mean(axis=1), ".-", color=colour)
        curves.fill_between(
            paths.index, paths.min(axis=1), paths.max(axis=1), color=colour, alpha=0.15, lw=0
        )
    ends.set_yticks(range(len(names)), names)
    ends.set(title=plain(", ".join(axes)), ylim=(len(names) - 0.5, -0.5))
    ends.set_xlabel(f"{_SCORES[metric]}: each seed, and mean ± deviation")
    curves.set(title="during training", xlabel="step", ylabel=_SCORES[metric])
    ends.grid(axis="x", alpha=0.3)
    curves.grid(alpha=0.3)
    return figure
