"""Fitting sparse PCA to a table, and writing its loadings, scores, plot and model."""

from pathlib import Path

import numpy as np
import pandas as pd

from deepadmm.estimators import FantopePCA
from deepadmm.io.models.table_model import TABLE_MODEL, save_table_model
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.tables.preprocessing import output_paths, prepare
from deepadmm.jobs.tables.selection import Log, TableRequest
from deepadmm.reports import linear as report
from deepadmm.reports.figures import save_figure


def fit_pca(
    request: TableRequest,
    folder: Path,
    *,
    components: int,
    alpha: float,
    standardize: bool,
    max_iter: int,
    force: bool,
    log: Log,
) -> tuple[FantopePCA, pd.Series]:
    """Return the estimator, and the standard deviations of the columns that it was fitted to.

    The loadings apply to the scaled columns, and the saved model to the table's own columns.
    """
    names = "loadings.csv", "scores.csv", "loadings.png", TABLE_MODEL
    paths = output_paths(folder, names, request.path, force)
    loadings_path, scores_path, plot_path, model_path = paths
    data = prepare(request, log)
    X, scales = data.X, report.column_scales(data.X, standardize)
    model = FantopePCA(components, alpha=alpha, max_iter=max_iter)
    scores = model.fit_transform(X.to_numpy() / scales)

    headers = [f"PC{number + 1}" for number in range(components)]
    loadings = model.components_.T
    table = pd.DataFrame(loadings, X.columns.rename("variable"), headers)
    write_table(loadings_path, table, index=True)
    needs_index = data.id_name is not None or data.dropped_rows > 0
    write_table(scores_path, pd.DataFrame(scores, X.index, headers), index=needs_index)
    weights = np.vstack([-model.mean_ @ loadings, loadings / scales[:, None]])
    save_table_model(model_path, data.model(headers, weights[None]))
    shares = zip(headers, model.explained_variance_ratio_, strict=True)
    titles = [f"{name}: {share:.1%} of the variance" for name, share in shares]
    save_figure(plot_path, report.bars_figure(model.components_, titles, X.columns, "loading"))
    return model, report.stds(X / scales)
