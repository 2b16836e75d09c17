"""Arguments and messages that the table commands share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepadmm.cli.options import add_output

if TYPE_CHECKING:
    from pandas import Series

    from deepadmm.jobs.tables.selection import TableRequest

_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
_WORDS: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "TEXT"}
_MAX_STD_RATIO = 100


def add_table_arguments(parser: ArgumentParser, *, target: bool = True) -> None:
    """Add TABLE, the options that select its columns, ``-o`` and ``--force``."""
    add_table(parser, "drop the rows with a missing value (default), or impute the values")
    if target:
        parser.add_argument(
            "--target",
            required=True,
            help="the responses, by name or by a pattern like 'drug*'; the rest are predictors",
            **_COLUMNS,
        )
    for flag, summary in (
        ("--columns", "use only these columns; a column given by its exact name is always used"),
        ("--exclude", "leave these columns out"),
        ("--categorical", "treat these columns as categories, even if they hold numbers"),
    ):
        parser.add_argument(flag, default=[], help=summary, **_COLUMNS)
    summary = "words such as NA that are levels of a category, and not missing values"
    parser.add_argument("--keep-level", help=summary, **_WORDS)
    add_output(parser, "the folder for the tables, the plots and model.json")


def add_table(parser: ArgumentParser, missing_help: str) -> None:
    """Add TABLE, and the options for its ID column and its missing values."""
    parser.add_argument("table", type=Path, metavar="TABLE", help="a CSV or .xlsx file")
    parser.add_argument("--id-column", metavar="COLUMN", help="the column that names the rows")
    parser.add_argument("--missing", choices=["drop", "fill"], help=missing_help)
    parser.add_argument("--na", help="more spellings of a missing value, such as -999", **_WORDS)


def add_iteration_limit(parser: ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--max-iterations",
        dest="max_iter",
        type=int,
        default=default,
        metavar="N",
        help=f"the iteration limit of each solve (default: {default})",
    )


def table_request(arguments: Namespace) -> "TableRequest":
    from deepadmm.jobs.tables.selection import TableRequest

    return TableRequest(
        arguments.table,
        targets=getattr(arguments, "target", ()),
        columns=arguments.columns,
        exclude=arguments.exclude,
        categorical=arguments.categorical,
        id_column=arguments.id_column,
        na_values=arguments.na,
        fill=arguments.missing == "fill",
        keep_levels=arguments.keep_level,
    )


def suggest_standardize(stds: "Series") -> None:
    """Suggest ``--standardize`` if the columns' scales differ enough to bias the result."""
    if stds.max() > _MAX_STD_RATIO * stds.min():
        print(
            f"{stds.idxmax()!r} has {stds.max() / stds.min():,.0f} times the standard deviation "
            f"of {stds.idxmin()!r}, so the fit favours it. Pass --standardize to treat them "
            "equally."
        )
