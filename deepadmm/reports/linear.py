"""Lasso coefficients and PCA loadings as tables and figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepadmm.reports.figures import label, panels

_MOST_PANELS, _MOST_BARS = 24, 15


def column_units(table: pd.DataFrame, standardize: bool) -> np.ndarray:
    """What to divide each column by: its standard deviation (divisor n), or 1."""
    values = table.to_numpy()
    return np.where(standardize & (np.ptp(values, axis=0) > 0), values.std(axis=0), 1.0)


def spreads(table: pd.DataFrame) -> pd.Series:
    """The standard deviations of the columns that vary."""
    return table.std(ddof=0)[np.ptp(table.to_numpy(), axis=0) > 0]


def coefficient_table(
    coef: np.ndarray, intercept: np.ndarray, X: pd.DataFrame, Y: pd.DataFrame
) -> pd.DataFrame:
    """The intercept, then a row for each predictor; a column for each response."""
    rows = pd.Index(["(intercept)", *X.columns], name="predictor")
    return pd.DataFrame(np.vstack([intercept, coef.T]), rows, Y.columns)


def bars_figure(
    values: np.ndarray, titles: Sequence[str], names: Sequence[str], caption: str
) -> Figure:
    """A panel for each row of ``values`` (titles, names), with its largest nonzero entries."""
    figure, grid = panels(min(len(values), _MOST_PANELS), height=3.4)
    for axes, title, row in zip(grid, titles, values, strict=False):
        nonzero = np.count_nonzero(row)
        largest = np.argsort(-np.abs(row), kind="stable")[: min(nonzero, _MOST_BARS)]
        axes.barh(range(len(largest)), row[largest])
        axes.set_yticks(range(len(largest)), [label(names[index]) for index in largest])
        axes.invert_yaxis()
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_title(f"{label(title)}\n{len(largest)} largest of {nonzero} nonzero", fontsize=10)
    omitted = f" (the first {len(grid)} of {len(values)})" * (len(values) > len(grid))
    figure.supxlabel(caption + omitted, fontsize=9, wrap=True)
    return figure
