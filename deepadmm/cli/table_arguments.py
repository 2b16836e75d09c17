"""The arguments and messages that the commands on tables share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepadmm.cli.options import add_output

if TYPE_CHECKING:
    from pandas import Series

    from deepadmm.jobs.tables.selection import TableRequest

_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
_UNLIKE_SPREADS = 100


def add_table_arguments(parser: ArgumentParser, *, target: bool = True) -> None:
    """Add TABLE, the choice of its columns, ``-o`` and ``--force``."""
    add_table(parser, "drop the rows with a missing value (default), or fill the gaps")
    if target:
        parser.add_argument(
            "--target",
            required=True,
            help="the responses, by name or by a pattern like 'drug*'; the rest are predictors",
            **_COLUMNS,
        )
    for flag, summary in (
        ("--columns", "use only these; one given by its exact name is never left out"),
        ("--exclude", "leave these out"),
        ("--categorical", "make indicators of these, even if they hold numbers"),
    ):
        parser.add_argument(flag, default=[], help=summary, **_COLUMNS)
    parser.add_argument(
        "--keep-level",
        nargs="+",
        action="extend",
        default=[],
        metavar="TEXT",
        help="words such as NA that are levels of a category, and not missing values",
    )
    add_output(parser, "the folder for the tables, the plots and model.json")


def add_table(parser: ArgumentParser, missing_help: str) -> None:
    """Add TABLE, and how to read its rows."""
    parser.add_argument("table", type=Path, metavar="TABLE", help="a CSV or .xlsx file")
    parser.add_argument("--id-column", metavar="COLUMN", help="the column that names the rows")
    parser.add_argument("--missing", choices=["drop", "fill"], help=missing_help)
    parser.add_argument(
        "--na",
        nargs="+",
        action="extend",
        default=[],
        metavar="TEXT",
        help="more ways in which the table marks a missing value, such as -999",
    )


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


def table_request(arguments: Namespace) -> "TableRequest":
    """What ``add_table_arguments`` asked about TABLE."""
    from deepadmm.jobs.tables.selection import TableRequest

    return TableRequest(
        arguments.table,
        targets=getattr(arguments, "target", ()),
        columns=arguments.columns,
        exclude=arguments.exclude,
        categorical=arguments.categorical,
        id_column=arguments.id_column,
        gaps=arguments.na,
        fill=arguments.missing == "fill",
        levels=arguments.keep_level,
    )


def mention_spreads(spreads: "Series") -> None:
    """Point to ``--standardize`` where the columns' units have swayed the result."""
    if spreads.max() > _UNLIKE_SPREADS * spreads.min():
        print(
            f"{spreads.idxmax()!r} has {spreads.max() / spreads.min():,.0f} times the spread of "
            f"{spreads.idxmin()!r}, which favours it; --standardize treats all columns alike."
        )
