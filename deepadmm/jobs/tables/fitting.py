"""Fitting a lasso, sparse PCA or a regional quantile regression to a table.

Each function writes its tables, plots and model to the folder ``request.output``.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from deepadmm.estimators import FantopePCA, Lasso, LassoCV, RegionalQuantileRegressor
from deepadmm.io.atomic import check_output
from deepadmm.io.models.table_model import TABLE_MODEL
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.tables.preprocessing import prepare
from deepadmm.jobs.tables.selection import Log, TableRequest
from deepadmm.reports import tables as report
from deepadmm.reports.figures import save_figure

_PATH_LENGTH = 50
_MAX_LISTED_ALPHAS = 8
_MAX_STD_RATIO = 100


def lasso(
    request: TableRequest,
    log: Log,
    *,
    alpha: float | None,
    cv: int,
    positive: bool,
    standardize: bool,
    max_iter: int,
) -> None:
    """Fit a lasso to each target. Without ``alpha``, choose one for each by cross-validation."""
    table_path, plot_path = _output_paths(request, "coefficients.csv", "coefficients.png")
    data = prepare(request, log)
    X, Y, scales = data.X, data.Y, _column_scales(data.X, standardize)

    model: Lasso | LassoCV
    if alpha is not None:
        model = Lasso(alpha, positive=positive, max_iter=max_iter)
    elif 2 <= cv <= len(X):
        folds = KFold(cv, shuffle=True, random_state=0)  # the rows of a table are often sorted
        model = LassoCV(alphas=_PATH_LENGTH, cv=folds, positive=positive, max_iter=max_iter)
    else:
        raise ValueError(f"cross-validation needs 2 to {len(X)} folds for this table; got {cv}")
    model.fit(X.to_numpy() / scales, Y.to_numpy())

    coef = model.coef_.reshape(len(Y.columns), -1) / scales
    weights = np.vstack([model.intercept_, coef.T])
    rows = pd.Index(["(intercept)", *X.columns], name="predictor")
    write_table(table_path, pd.DataFrame(weights, rows, Y.columns), index=True)
    data.save_model(Y.columns, weights[None])
    effects = coef * _column_scales(X, True)
    label = "change in the response for one standard deviation of the predictor"
    save_figure(plot_path, report.bars_figure(effects, Y.columns, X.columns, label))

    alphas = pd.Series(model.alpha_ if alpha is None else alpha, Y.columns)
    if alphas.nunique() == 1:
        at = f"{alphas.iloc[0]:.4g}"
    elif len(alphas) <= _MAX_LISTED_ALPHAS:
        at = ", ".join(f"{value:.4g} for {name!r}" for name, value in alphas.items())
    else:
        at = f"{alphas.min():.4g} to {alphas.max():.4g}, one for each target"
    how = " (by cross-validation)" * (alpha is None)
    log(f"{(coef != 0).sum()} of {coef.size} coefficients are not zero at alpha {at}{how}.")
    _suggest_standardize(X / scales, log)
    log(f"Wrote the table, the plot and the model to {request.output}")


def pca(
    request: TableRequest, log: Log, *, components: int, standardize: bool, **settings: Any
) -> None:
    """Fit sparse PCA. The loadings apply to the scaled columns, the model to the table's own."""
    names = "loadings.csv", "scores.csv", "loadings.png"
    loadings_path, scores_path, plot_path = _output_paths(request, *names)
    data = prepare(request, log)
    X, scales = data.X, _column_scales(data.X, standardize)
    model = FantopePCA(components, **settings)
    scores = model.fit_transform(X.to_numpy() / scales)

    headers = [f"PC{number + 1}" for number in range(components)]
    loadings = model.components_.T
    table = pd.DataFrame(loadings, X.columns.rename("variable"), headers)
    write_table(loadings_path, table, index=True)
    needs_index = data.id_name is not None or data.dropped_rows > 0
    write_table(scores_path, pd.DataFrame(scores, X.index, headers), index=needs_index)
    data.save_model(headers, np.vstack([-model.mean_ @ loadings, loadings / scales[:, None]])[None])
    shares = zip(headers, model.explained_variance_ratio_, strict=True)
    titles = [f"{name}: {share:.1%} of the variance" for name, share in shares]
    save_figure(plot_path, report.bars_figure(model.components_, titles, X.columns, "loading"))

    log(
        f"{model.support_.sum()} of {model.support_.size} columns have a loading, "
        f"and explain {model.explained_variance_ratio_.sum():.1%} of the variance."
    )
    _suggest_standardize(X / scales, log)
    log(f"Wrote the tables, the plot and the model to {request.output}")


def quantile(request: TableRequest, log: Log, **settings: Any) -> None:
    """Fit a ``RegionalQuantileRegressor``. A setting that is None keeps its default."""
    tables = "effects.csv", "sparse_effects.csv", "low_rank.csv", "crossings.csv"
    paths = _output_paths(request, *tables, "curves.png", "tuning.png")
    effects_path, sparse_path, low_rank_path, crossings_path, curves_path, tuning_path = paths
    # These penalties do not shrink large effects, so categories need an explicit reference level.
    data = prepare(request, log, baseline=True)
    X, Y = data.X, data.Y
    given = {name: value for name, value in settings.items() if value is not None}
    model = RegionalQuantileRegressor(standardize=True, **given).fit(X, Y)

    levels = np.sort(model.quantiles_)
    weights = model.coef_curves(levels)
    sparse = report.effects_table(weights[:, 1:], levels, X, Y)
    weights[:, 1:] += model.low_rank_coef_
    effects = report.effects_table(weights[:, 1:], levels, X, Y)
    crossings = report.crossings_table(model.predict(X, levels), levels, X.index, Y.columns)
    write_table(effects_path, effects)
    write_table(sparse_path, sparse)
    low_rank = pd.DataFrame(model.low_rank_coef_, X.columns.rename("predictor"), Y.columns)
    write_table(low_rank_path, low_rank, index=True)
    write_table(crossings_path, crossings, index=True)
    data.save_model(Y.columns, weights, levels.tolist())
    save_figure(curves_path, report.curves_figure(effects, levels))
    save_figure(tuning_path, report.tuning_figure(model))

    log(
        f"Rank {model.rank_}, and {model.support_.sum()} of {model.support_.size} effects selected "
        f"(alpha_rank {model.alpha_rank_:.4g}, alpha_group {model.alpha_group_:.4g})."
    )
    if model.rank_:
        log(f"With the shared factors, effects.csv has {len(effects)} total effects.")
    if len(crossings):
        log(
            f"The fitted quantiles cross for {len(crossings)} of {model.residuals_[0].size} "
            f"values, by up to {crossings.gap.max():.3g}. crossings.csv says where, "
            "and 'deepadmm predict --sort' puts them in order."
        )
    log(f"Wrote the tables, the plots and the model to {request.output}")


def _output_paths(request: TableRequest, *names: str) -> list[Path]:
    """Return the paths of ``names``, after checking that they and the model may be written."""
    for part in (request.output, *request.output.parents):
        if part.exists() and not part.is_dir():
            raise ValueError(f"--output must be a folder, but {part} is a file")
    for name in (*names, TABLE_MODEL):
        check_output(request.output / name, inputs=[request.path], force=request.force)
    return [request.output / name for name in names]


def _column_scales(table: pd.DataFrame, standardize: bool) -> np.ndarray:
    """Return each column's standard deviation (divisor n) if ``standardize`` is set, or else 1."""
    values = table.to_numpy()
    return np.where(standardize & (np.ptp(values, axis=0) > 0), values.std(axis=0), 1.0)


def _suggest_standardize(table: pd.DataFrame, log: Log) -> None:
    """Suggest ``--standardize`` if the varying columns' scales differ enough to bias the fit."""
    stds = table.std(ddof=0)[np.ptp(table.to_numpy(), axis=0) > 0]
    if stds.max() > _MAX_STD_RATIO * stds.min():
        log(
            f"{stds.idxmax()!r} has {stds.max() / stds.min():,.0f} times the standard deviation "
            f"of {stds.idxmin()!r}, so the fit favours it. Pass --standardize to treat them "
            "equally."
        )
