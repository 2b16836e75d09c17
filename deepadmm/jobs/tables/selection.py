"""Which columns of a table a model gets, and what is said about the rest."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepadmm.io.errors import listing
from deepadmm.io.tables.columns import BadCell, Column, Table
from deepadmm.io.tables.frames import match_names
from deepadmm.io.tables.kinds import Kind

_MOST_NAMED = 8

Say = Callable[[str], None]


class TableRequest(NamedTuple):
    """A file, and what its user said of it. The lists of columns hold names or patterns.

    ``gaps`` are more words for a missing value. ``levels`` are words that are not one among labels.
    """

    path: Path
    targets: Sequence[str] = ()
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    id_column: str | None = None
    gaps: Sequence[str] = ()
    fill: bool = False
    levels: Sequence[str] = ()


class Choice(NamedTuple):
    """The values of each column in use: numbers with NaN, or labels with None, for a gap."""

    inputs: dict[str, np.ndarray]
    targets: dict[str, np.ndarray]
    id_name: str | None


def choose_columns(table: Table, request: TableRequest, say: Say) -> Choice:
    """A column that is asked for by its exact name is used whatever it looks like."""
    if both := set(request.levels) & set(request.gaps):
        raise ValueError(f"--na and --keep-level both name {listing(sorted(both))}; choose one")
    names, given_id = list(table.columns), None if request.id_column is None else table.id_name
    asked, excluded, categorical = (
        match_names(names, patterns)
        for patterns in (request.columns, request.exclude, request.categorical)
    )
    exact = {*match_names(names, request.columns, globs=False), *categorical}
    typed_targets = match_names(names, request.targets, globs=False)
    if given_id in [*exact, *typed_targets]:
        raise ValueError(f"{given_id!r} is the table's ID column, and cannot also be in the model")
    id_name = None if table.id_name in [*exact, *typed_targets] else table.id_name
    targets = [n for n in match_names(names, request.targets) if n not in (id_name, *excluded)]
    if request.targets and not targets:
        raise ValueError("--target matches only the ID column or columns that are excluded")
    if clash := set(targets) & set(categorical):
        raise ValueError(f"a target must hold numbers, but --categorical names {listing(clash)}")
    responses = {name: _target(table.columns[name]) for name in targets}

    unwanted = {given_id, *excluded, *targets}
    wanted = {*asked, *categorical} if asked else set(names)
    candidates = [table.columns[name] for name in names if name in wanted - unwanted]
    inputs: dict[str, np.ndarray] = {}
    left_out: dict[str, list[str]] = {}
    for column in candidates:
        name = column.name
        levels = _kept_levels(column, request, name in categorical, say)
        kind = Kind.CATEGORIES if name in categorical else _kind(column, name == id_name, levels)
        if name in exact or (kind is Kind.ROW_NUMBERS and len(candidates) == 1 and name):
            kind = _as_asked(column, kind, levels)
        if kind not in (Kind.NUMBERS, Kind.CATEGORIES):
            left_out.setdefault(kind.value, []).append(name)
            if id_name is None and kind in (Kind.ROW_NUMBERS, Kind.IDENTIFIERS):
                id_name = name
            continue
        if kind is Kind.NUMBERS:
            values = column.numbers()
        else:
            values = np.array(column.labels(levels), object)
        if 2 * is_gap(values).sum() > len(values) and name not in exact and not request.fill:
            left_out.setdefault("missing in most rows", []).append(name)
        else:
            inputs[name] = values

    for reason, group in left_out.items():
        shown = [repr(name) if name else "the unnamed column" for name in group]
        say(f"Left out {first_few(shown)}: {reason}.")
    if not inputs:
        role = "predictor" if targets else "column"
        raise ValueError(f"{table.path}: no {role} is left; --columns uses any that it names")
    return Choice(inputs, responses, None if id_name in inputs else id_name)


def is_gap(values: np.ndarray) -> np.ndarray:
    """Which of a column's numbers or labels are missing."""
    return np.array([v is None for v in values]) if values.dtype == object else np.isnan(values)


def first_few(parts: Sequence[str]) -> str:
    """A list for a message."""
    more = len(parts) - _MOST_NAMED
    return ", ".join(parts[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _kept_levels(
    column: Column, request: TableRequest, is_categorical: bool, say: Say
) -> list[str]:
    """The words that usually mark a missing value, and are levels in this column."""
    possible = [word for word in column.possible_levels() if word not in request.levels]
    if possible and is_categorical:
        say(
            f"In {column.name!r}, kept {listing(possible)} among the levels, because --categorical "
            "names the column. Pass --na for any that marks a missing value."
        )
        return [*request.levels, *possible]
    if unusual := [word for word in possible if word not in column.table.gaps_among_numbers]:
        say(
            f"In {column.name!r}, read {listing(unusual)} as missing. "
            "Pass --keep-level for any that is a level."
        )
    return list(request.levels)


def _kind(column: Column, names_the_rows: bool, levels: Sequence[str]) -> Kind:
    try:
        kind = column.kind(levels)
    except BadCell as error:
        if names_the_rows:
            return Kind.IDENTIFIERS
        raise ValueError(
            f"{error}. Correct it, declare it missing with --na, "
            "or name its column under --categorical or --exclude"
        ) from None
    return Kind.IDENTIFIERS if names_the_rows and kind is Kind.NUMBERS else kind


def _as_asked(column: Column, kind: Kind, levels: Sequence[str]) -> Kind:
    if kind is Kind.EMPTY or not any(column.labels(levels)):
        raise ValueError(f"{column.table.path}: column {column.name!r} has no values")
    return Kind.NUMBERS if column.is_numeric and kind is not Kind.CATEGORIES else Kind.CATEGORIES


def _target(column: Column) -> np.ndarray:
    try:
        return column.numbers()
    except BadCell as error:
        advice = "Correct it, or declare it missing with --na"
        raise ValueError(
            f"{error}. {advice if column.is_numeric else 'A target must hold numbers'}"
        ) from None
