"""Column scales and bar charts for the lasso and PCA commands."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepadmm.reports.figures import label, panels

_MAX_PANELS, _MAX_BARS = 24, 15


def column_scales(table: pd.DataFrame, standardize: bool) -> np.ndarray:
    """Return each column's standard deviation (divisor n) if ``standardize`` is set, or else 1."""
    values = table.to_numpy()
    return np.where(standardize & (np.ptp(values, axis=0) > 0), values.std(axis=0), 1.0)


def stds(table: pd.DataFrame) -> pd.Series:
    """Return the standard deviations of the columns that are not constant."""
    return table.std(ddof=0)[np.ptp(table.to_numpy(), axis=0) > 0]


def bars_figure(
    values: np.ndarray, titles: Sequence[str], names: Sequence[str], caption: str
) -> Figure:
    """Plot the largest nonzero entries of each row of ``values`` (titles, names) in a panel."""
    figure, grid = panels(min(len(values), _MAX_PANELS), height=3.4)
    for axes, title, row in zip(grid, titles, values, strict=False):
        nonzero = np.count_nonzero(row)
        largest = np.argsort(-np.abs(row), kind="stable")[: min(nonzero, _MAX_BARS)]
        axes.barh(range(len(largest)), row[largest])
        axes.set_yticks(range(len(largest)), [label(names[index]) for index in largest])
        axes.invert_yaxis()
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_title(f"{label(title)}\n{len(largest)} largest of {nonzero} nonzero", fontsize=10)
    omitted = f" (the first {len(grid)} of {len(values)})" * (len(values) > len(grid))
    figure.supxlabel(caption + omitted, fontsize=9, wrap=True)
    return figure
