"""The commands for tables: ``deepadmm lasso``, ``pca``, ``quantile`` and ``predict``."""

from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

from deepadmm.cli.options import add_output, non_negative

_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
_WORDS: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "TEXT"}


def run(arguments: Namespace) -> int:
    """Collect the arguments that are fields of ``TableRequest``, and pass the rest by keyword."""
    from deepadmm.jobs.tables.selection import TableRequest

    settings = dict(vars(arguments))
    fields = {name: settings.pop(name) for name in TableRequest._fields if name in settings}
    command, missing = settings.pop("command"), settings.pop("missing")
    request = TableRequest(**fields, fill=None if missing is None else missing == "fill")
    # Each job is a function named after its command. Only the fits need to load PyTorch.
    jobs = import_module(f"deepadmm.jobs.tables.{'predict' if command == 'predict' else 'fitting'}")
    getattr(jobs, command)(request, print, **settings)
    return 0


def _add_lasso(parser: ArgumentParser) -> None:
    _add_fit_arguments(parser)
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


def _add_pca(parser: ArgumentParser) -> None:
    _add_fit_arguments(parser, target=False)
    parser.add_argument("--components", type=int, default=2, metavar="K", help="default: 2")
    parser.add_argument(
        "--alpha",
        type=non_negative,
        default=0.1,
        help="the ℓ1 weight, in the covariance's units; 0 gives ordinary PCA (default: 0.1)",
    )
    parser.add_argument("--standardize", action="store_true", help="use the correlation matrix")


def _add_quantile(parser: ArgumentParser) -> None:
    _add_fit_arguments(parser, max_iter=5000)
    parser.add_argument(
        "--quantiles",
        type=float,
        nargs="+",
        metavar="TAU",
        help="the quantile levels to fit (default: nine from 0.4 to 0.6)",
    )
    parser.add_argument("--penalty", choices=["scad", "adaptive", "plain"], help="default: scad")
    for name, part in (("rank", "shared factors"), ("group", "sparse effects")):
        parser.add_argument(
            f"--alpha-{name}",
            type=float,
            metavar="ALPHA",
            help=f"the penalty's weight on the {part}, for standardised columns; inf removes them "
            "(default: tuned)",
        )
    parser.add_argument(
        "--criterion",
        choices=["cv", "bic"],
        help="tune by cross-validation (default) or by an information criterion",
    )
    parser.add_argument("--cv", type=int, metavar="FOLDS", help="default: 5")


def _add_predict(parser: ArgumentParser) -> None:
    _add_table(parser, "leave rows with a missing value empty, or impute (default: as in the fit)")
    parser.add_argument(
        "--model",
        dest="model_path",
        metavar="MODEL",
        type=Path,
        required=True,
        help="the output folder of lasso, pca or quantile, or its model.json",
    )
    parser.add_argument("--sort", action="store_true", help="sort quantiles that cross")
    add_output(parser, "the CSV file for the predictions or the scores")


def _add_fit_arguments(
    parser: ArgumentParser, *, target: bool = True, max_iter: int = 10_000
) -> None:
    _add_table(parser, "drop the rows with a missing value (default), or impute the values")
    if target:
        parser.add_argument(
            "--target",
            dest="targets",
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
    parser.add_argument("--keep-level", dest="keep_levels", help=summary, **_WORDS)
    parser.add_argument(
        "--max-iterations",
        dest="max_iter",
        type=int,
        default=max_iter,
        metavar="N",
        help=f"the iteration limit of each solve (default: {max_iter})",
    )
    add_output(parser, "the folder for the tables, the plots and model.json")


def _add_table(parser: ArgumentParser, missing_help: str) -> None:
    """Add TABLE, and the options for its ID column and its missing values."""
    parser.add_argument("path", type=Path, metavar="TABLE", help="a CSV or .xlsx file")
    parser.add_argument("--id-column", metavar="COLUMN", help="the column that names the rows")
    parser.add_argument("--missing", choices=["drop", "fill"], help=missing_help)
    summary = "more spellings of a missing value, such as -999"
    parser.add_argument("--na", dest="na_values", help=summary, **_WORDS)


ADD_ARGUMENTS = {
    "lasso": _add_lasso,
    "pca": _add_pca,
    "quantile": _add_quantile,
    "predict": _add_predict,
}
