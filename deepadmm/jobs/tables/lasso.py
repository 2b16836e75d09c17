"""Fitting a lasso to a table, and writing its coefficients, their plot and the model."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from deepadmm.estimators import Lasso, LassoCV
from deepadmm.io.models.table_model import TABLE_MODEL, save_table_model
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.tables.preprocessing import output_paths, prepare
from deepadmm.jobs.tables.selection import Log, TableRequest
from deepadmm.reports import linear as report
from deepadmm.reports.figures import save_figure

_PATH_LENGTH = 50


class LassoResult(NamedTuple):
    """``coef`` is (targets, features). ``alphas`` and ``stds`` are indexed by column name."""

    coef: np.ndarray
    alphas: pd.Series
    stds: pd.Series


def fit_lasso(
    request: TableRequest,
    folder: Path,
    *,
    alpha: float | None,
    folds: int,
    positive: bool,
    standardize: bool,
    max_iter: int,
    force: bool,
    log: Log,
) -> LassoResult:
    """Without ``alpha``, cross-validate per target, with shuffling as tables are often sorted."""
    names = "coefficients.csv", "coefficients.png", TABLE_MODEL
    table_path, plot_path, model_path = output_paths(folder, names, request.path, force)
    data = prepare(request, log)
    X, Y, scales = data.X, data.Y, report.column_scales(data.X, standardize)

    model: Lasso | LassoCV
    if alpha is not None:
        model = Lasso(alpha, positive=positive, max_iter=max_iter)
    elif 2 <= folds <= len(X):
        splitter = KFold(folds, shuffle=True, random_state=0)
        model = LassoCV(alphas=_PATH_LENGTH, cv=splitter, positive=positive, max_iter=max_iter)
    else:
        raise ValueError(f"cross-validation needs 2 to {len(X)} folds for this table; got {folds}")
    model.fit(X.to_numpy() / scales, Y.to_numpy())

    coef = model.coef_.reshape(len(Y.columns), -1) / scales
    rows = pd.Index(["(intercept)", *X.columns], name="predictor")
    table = pd.DataFrame(np.vstack([model.intercept_, coef.T]), rows, Y.columns)
    write_table(table_path, table, index=True)
    save_table_model(model_path, data.model(Y.columns, table.to_numpy()[None]))
    effects = coef * report.column_scales(X, True)
    label = "change in the response for one standard deviation of the predictor"
    save_figure(plot_path, report.bars_figure(effects, Y.columns, X.columns, label))
    alphas = pd.Series(model.alpha_ if alpha is None else alpha, Y.columns)
    return LassoResult(coef, alphas, report.stds(X / scales))
