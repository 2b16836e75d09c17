"""``deepadmm lasso``: the few predictors that explain each response."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli.options import non_negative
from deepadmm.cli.table_arguments import (
    add_iteration_limit,
    add_table_arguments,
    output_paths,
    read_regression,
)

_PATH_LENGTH = 50


def add_arguments(parser: ArgumentParser) -> None:
    add_table_arguments(parser)
    parser.add_argument(
        "--alpha", type=non_negative, help="as in scikit-learn (default: by cross-validation)"
    )
    parser.add_argument("--cv", type=int, default=5, metavar="FOLDS", help="default: 5")
    parser.add_argument("--positive", action="store_true", help="allow no negative coefficient")
    parser.add_argument(
        "--standardize",
        action="store_true",
        help="penalise predictors as if of unit variance; coefficients keep the table's units",
    )
    add_iteration_limit(parser, 10_000)


def run(arguments: Namespace) -> int:
    table_path, plot_path = output_paths(arguments, "coefficients.csv", "coefficients.png")
    X, Y = read_regression(arguments)

    from deepadmm.estimators import Lasso
    from deepadmm.estimators.lasso.selection import held_out_error
    from deepadmm.io.tables.frames import write_table
    from deepadmm.reports import linear as report
    from deepadmm.reports.figures import save_figure

    units = report.column_units(X, arguments.standardize)
    rows, targets, alpha = X.to_numpy() / units, Y.to_numpy(), arguments.alpha
    model = Lasso(positive=arguments.positive, max_iter=arguments.max_iter)
    if alpha is None:
        alphas = model.path(rows, targets, alphas=_PATH_LENGTH).alphas
        alpha = alphas[held_out_error(model, rows, targets, alphas, arguments.cv).argmin()]
    model.set_params(alpha=alpha).fit(rows, targets)

    coef = model.coef_.reshape(len(Y.columns), -1) / units
    write_table(table_path, report.coefficient_table(coef, model.intercept_, X, Y), index=True)
    effects = coef * report.column_units(X, True)
    label = "change in the response for one standard deviation of the predictor"
    save_figure(plot_path, report.bars_figure(effects, Y.columns, X.columns, label))
    how = " (by cross-validation)" * (arguments.alpha is None)
    print(
        f"{(coef != 0).sum()} of {coef.size} coefficients are not zero at alpha {alpha:.4g}{how}."
    )
    print(f"Wrote the table and plot to {arguments.output}")
    return 0
