"""``deepadmm predict``: a fitted table model's results for the rows of another table."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepadmm.cli.options import add_output
from deepadmm.cli.table_arguments import add_table


def add_arguments(parser: ArgumentParser) -> None:
    add_table(
        parser,
        "give no result for a row with a missing value, or fill its gaps (default: as in the fit)",
    )
    parser.add_argument(
        "--model",
        type=Path,
        required=True,
        help="the output folder of lasso, pca or quantile, or its model.json",
    )
    parser.add_argument("--sort", action="store_true", help="put quantiles that cross in order")
    add_output(parser, "the CSV file for the predictions, or the scores")


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.tables.predict import predict

    result = predict(
        arguments.model,
        arguments.table,
        arguments.output,
        id_column=arguments.id_column,
        gaps=arguments.na,
        fill=None if arguments.missing is None else arguments.missing == "fill",
        sort=arguments.sort,
        force=arguments.force,
        say=print,
    )
    print(f"Wrote results for {len(result.dropna())} of {len(result)} rows to {arguments.output}")
    return 0
