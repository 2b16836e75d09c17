"""``deepadmm predict`` applies a fitted table model to the rows of another table."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepadmm.cli.options import add_output
from deepadmm.cli.table_arguments import add_table


def add_arguments(parser: ArgumentParser) -> None:
    add_table(parser, "leave rows with a missing value empty, or impute (default: as in the fit)")
    parser.add_argument(
        "--model",
        type=Path,
        required=True,
        help="the output folder of lasso, pca or quantile, or its model.json",
    )
    parser.add_argument("--sort", action="store_true", help="sort quantiles that cross")
    add_output(parser, "the CSV file for the predictions or the scores")


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.tables.predict import predict

    result = predict(
        arguments.model,
        arguments.table,
        arguments.output,
        id_column=arguments.id_column,
        na_values=arguments.na,
        fill=None if arguments.missing is None else arguments.missing == "fill",
        sort=arguments.sort,
        force=arguments.force,
        log=print,
    )
    print(f"Wrote results for {len(result.dropna())} of {len(result)} rows to {arguments.output}")
    return 0
