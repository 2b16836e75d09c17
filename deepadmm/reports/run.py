"""The figures of a run: its atoms, an example, its loss, and the schedule that it learned."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from deepadmm.dictionaries.drawing import as_image, atoms_figure, real_values, show_image
from deepadmm.io.locked_files import RetryingFolder
from deepadmm.io.tables.frames import write_table
from deepadmm.network import UnrolledNetwork
from deepadmm.reports.figures import plain, save_figure
from deepadmm.reports.iterations import schedule_figure, schedule_table

FIGURES = ("example.png", "atoms.png", "loss.png", "schedule.png")
SCHEDULE = "schedule.csv"
# The value at step 0 may make an axis this many times as long as the later values need.
_MAX_STRETCH = 5


def draw_run(
    files: RetryingFolder,
    example: dict[str, Tensor],
    network: UnrolledNetwork,
    rows: list[dict[str, float]],
) -> None:
    schedule = schedule_table(UnrolledNetwork.schedule(network))  # A subclass may use that name.
    atoms = atoms_figure(network.dictionaries)
    files.write(SCHEDULE, lambda path: write_table(path, schedule))
    figures = side_by_side(example), atoms, _curves(rows), schedule_figure(schedule)
    for name, figure in zip(FIGURES, figures, strict=True):
        files.write(name, functools.partial(save_figure, figure=figure))


def side_by_side(panels: dict[str, Tensor]) -> Figure:
    """Draw one sample in each panel, as curves or an image. Images use the last panel's scale."""
    arrays = {title: real_values(values) for title, values in panels.items()}
    *_, last = arrays.values()
    figure = Figure(figsize=(4.5 * len(panels), 4.8 if last.ndim > 2 else 3), layout="constrained")
    low, high = (0, 1) if last.min() >= 0 and last.max() <= 1 else (last.min(), last.max())
    (row,) = figure.subplots(1, len(panels), squeeze=False)
    for axes, (title, values) in zip(row, arrays.items(), strict=True):
        axes.set_title(plain(title))
        if values.ndim <= 2:
            axes.plot(np.atleast_2d(values).T[:1000, :4], linewidth=0.8)
        else:
            show_image(axes, (as_image(values) - low) / (high - low))
    return figure


def _curves(rows: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(13, 3.5), layout="constrained")
    losses, scores, shares = figure.subplots(1, 3)
    steps = [row["step"] for row in rows]
    # Other curves show the same as these two, whose scales would flatten the FVU.
    hidden = ("val_l0", "val_nmse_db") if "val_fvu" in rows[-1] else ()
    for name in rows[-1]:
        if name not in ("step", "seconds", *hidden):
            axes = losses if name.endswith("loss") else shares if "nonzero" in name else scores
            values = np.array([row.get(name) for row in rows], dtype=float)
            has_start = not steps[0] and not np.isnan(values[0])
            label = f"{name} ({values[0]:.4g} at step 0)" if has_start else name
            axes.plot(steps, values, marker=".", label=label)
    for axes in (losses, scores, shares):
        axes.set_xlabel("step")
        if axes.lines:
            axes.legend()
            hide_distant_start(axes)
    return figure


def hide_distant_start(axes: Axes) -> None:
    """Fit the vertical axis to the values after step 0, if that step would flatten the curves."""
    lines = [np.asarray(line.get_xydata()) for line in axes.lines]
    points = np.concatenate([np.empty((0, 2)), *lines])
    steps, values = points[np.isfinite(points[:, 1])].T
    later = values[steps > 0]
    if len(later) and 0 < _MAX_STRETCH * (span := np.ptp(later)) < np.ptp(values):
        axes.set_ylim(later.min() - 0.15 * span, later.max() + 0.15 * span)
