"""The arguments that the commands on tables share: TABLE, its columns and the output folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli.options import add_output

if TYPE_CHECKING:
    from pandas import DataFrame


def add_table_arguments(parser: ArgumentParser, *, target: bool = True) -> None:
    """Add TABLE, ``--id-column``, ``-o``, ``--force`` and, for a regression, ``--target``."""
    parser.add_argument("table", type=Path, metavar="TABLE", help="a CSV or .xlsx file")
    if target:
        parser.add_argument(
            "--target",
            required=True,
            nargs="+",
            action="extend",
            metavar="COLUMN",
            help="the responses, by name or by a pattern like 'drug*'; the rest are predictors",
        )
    parser.add_argument("--id-column", metavar="COLUMN", help="the column that names the rows")
    add_output(parser, "the folder for the tables and plots")


def add_iteration_limit(parser: ArgumentParser, default: int) -> None:
    """Add ``--max-iterations``, under the estimators' name ``max_iter``."""
    parser.add_argument(
        "--max-iterations",
        dest="max_iter",
        type=int,
        default=default,
        metavar="N",
        help=f"for each solve (default: {default})",
    )


def output_paths(arguments: Namespace, *names: str) -> list[Path]:
    """The files called ``names`` in the output folder, once it is clear that all may be written."""
    from deepadmm.io.atomic import check_output

    folder: Path = arguments.output
    for part in (folder, *folder.parents):
        if part.exists() and not part.is_dir():
            raise ValueError(f"--output must be a folder, but {part} is a file")
    paths = [folder / name for name in names]
    for path in paths:
        check_output(path, inputs=[arguments.table], force=arguments.force)
    return paths


def read_columns(arguments: Namespace) -> "DataFrame":
    """Every column of TABLE, with the ID column as the index."""
    from deepadmm.io.tables.frames import read_table

    return read_table(arguments.table, id_column=arguments.id_column)


def read_regression(arguments: Namespace) -> "tuple[DataFrame, DataFrame]":
    """TABLE as (predictors, responses)."""
    from deepadmm.io.tables.frames import select_columns

    table = read_columns(arguments)
    targets = select_columns(table, arguments.target)
    if len(targets) == len(table.columns):
        raise ValueError(
            f"--target matches every column of {arguments.table}: no predictor is left"
        )
    return table.drop(columns=targets), table[targets]
