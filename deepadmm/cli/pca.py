"""``deepadmm pca``: principal components that load on few columns."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli.options import non_negative
from deepadmm.cli.table_arguments import (
    add_iteration_limit,
    add_table_arguments,
    output_paths,
    read_columns,
)


def add_arguments(parser: ArgumentParser) -> None:
    add_table_arguments(parser, target=False)
    parser.add_argument("--components", type=int, default=2, metavar="K", help="default: 2")
    parser.add_argument(
        "--alpha",
        type=non_negative,
        default=0.1,
        help="the penalty, in the covariance's units; 0 is ordinary PCA (default: 0.1)",
    )
    parser.add_argument("--standardize", action="store_true", help="use the correlation matrix")
    add_iteration_limit(parser, 10_000)


def run(arguments: Namespace) -> int:
    names = "loadings.csv", "scores.csv", "loadings.png"
    loadings_path, scores_path, plot_path = output_paths(arguments, *names)
    table = read_columns(arguments)

    from pandas import DataFrame

    from deepadmm.estimators import FantopePCA
    from deepadmm.io.tables.frames import write_table
    from deepadmm.reports import linear as report
    from deepadmm.reports.figures import save_figure

    model = FantopePCA(arguments.components, alpha=arguments.alpha, max_iter=arguments.max_iter)
    scores = model.fit_transform(
        table.to_numpy() / report.column_units(table, arguments.standardize)
    )

    headers = [f"PC{number + 1}" for number in range(arguments.components)]
    loadings = DataFrame(model.components_.T, table.columns.rename("variable"), headers)
    write_table(loadings_path, loadings, index=True)
    has_ids = table.index.dtype.kind != "i"
    write_table(scores_path, DataFrame(scores, table.index, headers), index=has_ids)
    shares = model.explained_variance_ratio_
    titles = [
        f"{name}: {share:.1%} of the variance" for name, share in zip(headers, shares, strict=True)
    ]
    save_figure(plot_path, report.bars_figure(model.components_, titles, table.columns, "loading"))
    print(
        f"{model.support_.sum()} of {len(table.columns)} columns have a loading, "
        f"and explain {shares.sum():.1%} of the variance."
    )
    print(f"Wrote the tables and plot to {arguments.output}")
    return 0
