"""Selecting the columns of a table that a model uses, and reporting those that are left out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepadmm.io.errors import listing
from deepadmm.io.tables.columns import CellError, Column, Table
from deepadmm.io.tables.frames import match_names
from deepadmm.io.tables.kinds import Kind

_MAX_NAMED = 8

Log = Callable[[str], None]
# The values of each column by its name. A missing number is NaN, and a missing label is None.
Columns = dict[str, np.ndarray]


class TableRequest(NamedTuple):
    """A table file and the user's options for it. The lists of columns hold names or patterns.

    ``na_values`` are additional words for a missing value. ``keep_levels`` are words such as NA
    that are levels of a category. ``fill`` imputes missing values, and is None if it was not given.
    """

    path: Path
    targets: Sequence[str] = ()
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    id_column: str | None = None
    na_values: Sequence[str] = ()
    fill: bool | None = None
    keep_levels: Sequence[str] = ()
    output: Path = Path()
    force: bool = False


def choose_columns(
    table: Table, request: TableRequest, log: Log
) -> tuple[Columns, Columns, str | None]:
    """Return the inputs, the targets and the ID column. A column given by exact name is used."""
    if both := set(request.keep_levels) & set(request.na_values):
        raise ValueError(f"--na and --keep-level both name {listing(sorted(both))}; choose one")
    names, given_id = list(table.columns), None if request.id_column is None else table.id_name
    asked, excluded, categorical = (
        match_names(names, patterns)
        for patterns in (request.columns, request.exclude, request.categorical)
    )
    exact = {*match_names(names, request.columns, globs=False), *categorical}
    exact_targets = match_names(names, request.targets, globs=False)
    if given_id in [*exact, *exact_targets]:
        raise ValueError(f"{given_id!r} is the table's ID column, and cannot also be in the model")
    id_name = None if table.id_name in [*exact, *exact_targets] else table.id_name
    targets = [n for n in match_names(names, request.targets) if n not in (id_name, *excluded)]
    if request.targets and not targets:
        raise ValueError("--target matches only the ID column or columns that are excluded")
    if clash := set(targets) & set(categorical):
        raise ValueError(f"a target must hold numbers, but --categorical names {listing(clash)}")
    responses = {name: numbers_of(table.columns[name], is_target=True) for name in targets}

    unwanted = {given_id, *excluded, *targets}
    wanted = {*asked, *categorical} if asked else set(names)
    candidates = [table.columns[name] for name in names if name in wanted - unwanted]
    inputs: Columns = {}
    left_out: dict[str, list[str]] = {}
    for column in candidates:
        name = column.name
        levels = _kept_levels(column, request, name in categorical, log)
        kind = Kind.CATEGORIES if name in categorical else _kind(column, name == id_name, levels)
        if name in exact or (kind is Kind.ROW_NUMBERS and len(candidates) == 1 and name):
            kind = _forced_kind(column, kind, levels)
        if kind not in (Kind.NUMBERS, Kind.CATEGORIES):
            left_out.setdefault(kind.value, []).append(name)
            if id_name is None and kind in (Kind.ROW_NUMBERS, Kind.IDENTIFIERS):
                id_name = name
            continue
        if kind is Kind.NUMBERS:
            values = column.numbers()
        else:
            values = np.array(column.labels(levels), object)
        if 2 * is_na(values).sum() > len(values) and name not in exact and not request.fill:
            left_out.setdefault("missing in most rows", []).append(name)
        else:
            inputs[name] = values

    for reason, group in left_out.items():
        shown = [repr(name) if name else "the unnamed column" for name in group]
        log(f"Left out {first_few(shown)}: {reason}.")
    if not inputs:
        role = "predictor" if targets else "column"
        raise ValueError(f"{table.path}: no {role} is left; name the ones to use under --columns")
    return inputs, responses, None if id_name in inputs else id_name


def numbers_of(column: Column, *, is_target: bool = False) -> np.ndarray:
    """Return the column's numbers. The error for any other cell gives the remedy."""
    try:
        return column.numbers()
    except CellError as error:
        if is_target and not column.is_numeric:
            raise ValueError(f"{error}. A target must hold numbers") from None
        raise ValueError(f"{error}. Correct it, or declare it missing with --na") from None


def is_na(values: np.ndarray) -> np.ndarray:
    return np.array([v is None for v in values]) if values.dtype == object else np.isnan(values)


def first_few(parts: Sequence[str]) -> str:
    """Join the first few parts, for a message."""
    more = len(parts) - _MAX_NAMED
    return ", ".join(parts[:_MAX_NAMED]) + f" and {more} more" * (more > 0)


def _kept_levels(
    column: Column, request: TableRequest, is_categorical: bool, log: Log
) -> list[str]:
    """Return the words that usually mark a missing value, but are levels in this column."""
    possible = [word for word in column.possible_levels() if word not in request.keep_levels]
    if possible and is_categorical:
        log(
            f"In {column.name!r}, kept {listing(possible)} among the levels, because --categorical "
            "names the column. Pass --na for any that marks a missing value."
        )
        return [*request.keep_levels, *possible]
    if unusual := [word for word in possible if word not in column.table.na_among_numbers]:
        log(
            f"In {column.name!r}, read {listing(unusual)} as missing. "
            "Pass --keep-level for any that is a level."
        )
    return list(request.keep_levels)


def _kind(column: Column, is_id: bool, levels: Sequence[str]) -> Kind:
    try:
        kind = column.kind(levels)
    except CellError as error:
        if is_id:
            return Kind.IDENTIFIERS
        raise ValueError(
            f"{error}. Correct it, declare it missing with --na, "
            "or name its column under --categorical or --exclude"
        ) from None
    return Kind.IDENTIFIERS if is_id and kind is Kind.NUMBERS else kind


def _forced_kind(column: Column, kind: Kind, levels: Sequence[str]) -> Kind:
    if kind is Kind.EMPTY or not any(column.labels(levels)):
        raise ValueError(f"{column.table.path}: column {column.name!r} has no values")
    return Kind.NUMBERS if column.is_numeric and kind is not Kind.CATEGORIES else Kind.CATEGORIES
