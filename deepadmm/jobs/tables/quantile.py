"""Fitting a regional quantile regression to a table, and writing its reports and model."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepadmm.estimators import RegionalQuantileRegressor
from deepadmm.io.models.table_model import TABLE_MODEL, save_table_model
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.tables.preprocessing import output_paths, prepare
from deepadmm.jobs.tables.selection import Log, TableRequest
from deepadmm.reports import quantile as report
from deepadmm.reports.figures import save_figure

_TABLES = "effects.csv", "sparse_effects.csv", "low_rank.csv", "crossings.csv"
_FIGURES = "curves.png", "tuning.png"


class QuantileResult(NamedTuple):
    model: RegionalQuantileRegressor
    effects: pd.DataFrame
    crossings: pd.DataFrame


def fit_quantiles(
    request: TableRequest, folder: Path, settings: dict[str, Any], *, force: bool, log: Log
) -> QuantileResult:
    """Fit and write the results. ``settings`` holds the estimator's arguments."""
    names = (*_TABLES, *_FIGURES, TABLE_MODEL)
    paths = dict(zip(names, output_paths(folder, names, request.path, force), strict=True))
    # These penalties do not shrink large effects, so categories need an explicit reference level.
    data = prepare(request, log, baseline=True)
    X, Y = data.X, data.Y
    model = RegionalQuantileRegressor(standardize=True, **settings).fit(X, Y)

    levels = np.sort(model.quantiles_)
    weights = model.coef_curves(levels)
    sparse = report.effects_table(weights[:, 1:], levels, X, Y)
    weights[:, 1:] += model.low_rank_coef_
    effects = report.effects_table(weights[:, 1:], levels, X, Y)
    crossings = report.crossings_table(model.predict(X, levels), levels, X.index, Y.columns)
    write_table(paths["effects.csv"], effects)
    write_table(paths["sparse_effects.csv"], sparse)
    low_rank = pd.DataFrame(model.low_rank_coef_, X.columns.rename("predictor"), Y.columns)
    write_table(paths["low_rank.csv"], low_rank, index=True)
    write_table(paths["crossings.csv"], crossings, index=True)
    save_table_model(paths[TABLE_MODEL], data.model(Y.columns, weights, levels.tolist()))
    save_figure(paths["curves.png"], report.curves_figure(effects, levels))
    save_figure(paths["tuning.png"], report.tuning_figure(model))
    return QuantileResult(model, effects, crossings)
