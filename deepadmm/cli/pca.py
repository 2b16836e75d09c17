"""``deepadmm pca`` finds sparse principal components of a table."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli import table_arguments
from deepadmm.cli.options import non_negative


def add_arguments(parser: ArgumentParser) -> None:
    table_arguments.add_table_arguments(parser, target=False)
    parser.add_argument("--components", type=int, default=2, metavar="K", help="default: 2")
    parser.add_argument(
        "--alpha",
        type=non_negative,
        default=0.1,
        help="the ℓ1 weight, in the covariance's units; 0 gives ordinary PCA (default: 0.1)",
    )
    parser.add_argument("--standardize", action="store_true", help="use the correlation matrix")
    table_arguments.add_iteration_limit(parser, 10_000)


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.tables.pca import fit_pca

    model, stds = fit_pca(
        table_arguments.table_request(arguments),
        arguments.output,
        components=arguments.components,
        alpha=arguments.alpha,
        standardize=arguments.standardize,
        max_iter=arguments.max_iter,
        force=arguments.force,
        log=print,
    )
    print(
        f"{model.support_.sum()} of {model.support_.size} columns have a loading, "
        f"and explain {model.explained_variance_ratio_.sum():.1%} of the variance."
    )
    table_arguments.suggest_standardize(stds)
    print(f"Wrote the tables, the plot and the model to {arguments.output}")
    return 0
