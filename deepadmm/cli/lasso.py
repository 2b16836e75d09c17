"""``deepadmm lasso`` selects the few predictors that explain each response."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli import table_arguments
from deepadmm.cli.options import non_negative

_MAX_ALPHAS = 8


def add_arguments(parser: ArgumentParser) -> None:
    table_arguments.add_table_arguments(parser)
    parser.add_argument(
        "--alpha",
        type=non_negative,
        help="the ℓ1 weight, as in scikit-learn (default: cross-validated for each target)",
    )
    parser.add_argument("--cv", type=int, default=5, metavar="FOLDS", help="default: 5")
    parser.add_argument("--positive", action="store_true", help="forbid negative coefficients")
    parser.add_argument(
        "--standardize",
        action="store_true",
        help="scale predictors to unit variance for the fit; coefficients keep the table's units",
    )
    table_arguments.add_iteration_limit(parser, 10_000)


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.tables.lasso import fit_lasso

    coef, alphas, stds = fit_lasso(
        table_arguments.table_request(arguments),
        arguments.output,
        alpha=arguments.alpha,
        folds=arguments.cv,
        positive=arguments.positive,
        standardize=arguments.standardize,
        max_iter=arguments.max_iter,
        force=arguments.force,
        log=print,
    )
    if alphas.nunique() == 1:
        at = f"{alphas.iloc[0]:.4g}"
    elif len(alphas) <= _MAX_ALPHAS:
        at = ", ".join(f"{alpha:.4g} for {name!r}" for name, alpha in alphas.items())
    else:
        at = f"{alphas.min():.4g} to {alphas.max():.4g}, one for each target"
    how = " (by cross-validation)" * (arguments.alpha is None)
    print(f"{(coef != 0).sum()} of {coef.size} coefficients are not zero at alpha {at}{how}.")
    table_arguments.suggest_standardize(stds)
    print(f"Wrote the table, the plot and the model to {arguments.output}")
    return 0
