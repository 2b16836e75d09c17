"""From a file to the matrices that a model is fitted to, saying each thing that was done."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepadmm.io.atomic import check_output
from deepadmm.io.errors import listing
from deepadmm.io.models.table_model import Categories, TableModel, Variable
from deepadmm.io.tables.columns import Table
from deepadmm.io.tables.kinds import MOST_LEVELS
from deepadmm.io.tables.levels import equal_as_numbers, written_label
from deepadmm.jobs.tables.features import feature_matrix, learn_variable
from deepadmm.jobs.tables.selection import (
    Choice,
    Say,
    TableRequest,
    choose_columns,
    first_few,
    is_gap,
)

_CODES_FOR_MISSING = (-99, -999, -9999, -99.9, -999.9, -99.99)


class Prepared(NamedTuple):
    """Features X and responses Y. Their index is the ID column, or else each row's place from 1."""

    X: pd.DataFrame
    Y: pd.DataFrame
    variables: list[Variable]
    id_name: str | None
    lost_rows: int
    request: TableRequest

    def model(
        self, outputs: Sequence[str], weights: np.ndarray, quantiles: list[float] | None = None
    ) -> TableModel:
        """The model to save, from ``weights`` (levels, 1 + features, outputs)."""
        gaps, fills = list(self.request.gaps), self.request.fill
        return TableModel(
            self.variables, list(outputs), weights, quantiles, self.id_name, gaps, fills
        )


def output_paths(folder: Path, names: Sequence[str], table: Path, force: bool) -> list[Path]:
    """The files called ``names`` in ``folder``, once it is clear that all may be written."""
    for part in (folder, *folder.parents):
        if part.exists() and not part.is_dir():
            raise ValueError(f"--output must be a folder, but {part} is a file")
    for name in names:
        check_output(folder / name, inputs=[table], force=force)
    return [folder / name for name in names]


def open_table(
    path: Path, id_column: str | None, gaps: Sequence[str], categorical: Sequence[str], say: Say
) -> Table:
    """Read a table, and mention the lines under it that are no data."""
    table = Table(path, id_column=id_column, gaps=gaps, categorical=categorical)
    if table.notes:
        say(f"Skipped the notes under the table, from row {table.notes[0]}.")
    return table


def prepare(request: TableRequest, say: Say, *, baseline: bool = False) -> Prepared:
    """Choose the columns, drop or fill the gaps, and encode the categories."""
    table = open_table(request.path, request.id_column, request.gaps, request.categorical, say)
    choice = choose_columns(table, request, say)
    kept = _complete_rows(table, choice, request.fill, say)
    inputs = {name: values[kept] for name, values in choice.inputs.items()}
    if empty := [name for name, values in inputs.items() if is_gap(values).all()]:
        raise ValueError(f"{listing(empty)} has no value in any row with a target; --exclude it")
    variables = [
        learn_variable(name, values, unit=table.columns[name].unit, baseline=baseline)
        for name, values in inputs.items()
    ]
    _describe_numbers(table, choice, say)
    for variable in variables:
        if isinstance(variable, Categories):
            _describe_categories(table, variable, say)
    if filled := [(v, count) for v in variables if (count := is_gap(inputs[v.name]).sum())]:
        parts = [f"{count} in {v.name!r} with {_shown(v.fill)}" for v, count in filled]
        say(f"Filled gaps with the median or the commonest level: {first_few(parts)}.")

    index = row_index(table, choice.id_name)[kept]
    X = feature_matrix(variables, inputs).set_axis(index)
    if X.columns.empty:
        raise ValueError(f"{table.path}: no column varies in the rows that are left")
    Y = pd.DataFrame({name: values[kept] for name, values in choice.targets.items()}, index)
    return Prepared(X, Y, variables, choice.id_name, int((~kept).sum()), request)


def row_index(table: Table, id_name: str | None) -> pd.Index:
    """The ID column, or else the place of each row of data."""
    if id_name is None:
        return pd.RangeIndex(1, len(table.rows) + 1, name="row")
    return pd.Index(table.columns[id_name].names(), name=id_name or None)


def describe_gaps(table: Table, gaps: dict[str, np.ndarray]) -> str:
    """The rows that have a gap, and how many each column has."""
    rows = np.array(table.rows)[np.any(list(gaps.values()), axis=0)]
    counts = sorted(((int(mask.sum()), name) for name, mask in gaps.items()), key=lambda c: -c[0])
    columns = first_few([f"{count} in {name!r}" for count, name in counts if count])
    return f"{columns}; row{'s' * (len(rows) > 1)} {first_few([str(row) for row in rows])}"


def _complete_rows(table: Table, choice: Choice, fill: bool, say: Say) -> np.ndarray:
    """A target is never filled: that would invent the answer."""
    needed = choice.targets if fill else choice.inputs | choice.targets
    gaps = {name: is_gap(values) for name, values in needed.items()}
    kept = ~np.any([np.zeros(len(table.rows), bool), *gaps.values()], axis=0)
    if kept.all():
        return kept
    where = describe_gaps(table, gaps)
    advice = "Pass " + "--missing fill, or " * (not fill) + "--exclude for the emptiest columns."
    if kept.sum() < 2:
        raise ValueError(f"{table.path}: too few rows have every value ({where}). {advice}")
    say(f"Dropped {(~kept).sum()} of {len(kept)} rows with a missing value ({where}).")
    if 2 * kept.sum() < len(kept):
        warnings.warn(f"Most rows were dropped. {advice}", stacklevel=2)
    return kept


def _describe_numbers(table: Table, choice: Choice, say: Say) -> None:
    numeric = {n: v for n, v in (choice.inputs | choice.targets).items() if v.dtype != object}
    if units := [f"{name!r} in {unit}" for name in numeric if (unit := table.columns[name].unit)]:
        say(f"Read the numbers of {first_few(units)}.")
    for name, values in numeric.items():
        distinct = np.unique(values[~np.isnan(values)])
        if name in choice.inputs and len(distinct) <= min(MOST_LEVELS, len(values) / 2):
            cells = dict.fromkeys(table.columns[name].cells)
            if same := equal_as_numbers(written_label(cell, table.decimal) for cell in cells):
                say(
                    f"In {name!r}, read {listing(same)} as one number. "
                    "If they are different categories, name the column under --categorical."
                )
        lowest = distinct[:2]
        if len(lowest) == 2 and lowest[0] in _CODES_FOR_MISSING and lowest[1] > lowest[0] / 3:
            place = table.columns[name].place(int(np.nanargmin(values)))
            warnings.warn(
                f"{place}: {lowest[0]:g} was read as a number. "
                f"If it marks a missing value, pass --na {lowest[0]:g}",
                stacklevel=2,
            )


def _describe_categories(table: Table, variable: Categories, say: Say) -> None:
    if respelt := table.columns[variable.name].respelt():
        pairs = [f"{old!r} as {new!r}" for old, new in respelt.items()]
        say(f"In {variable.name!r}, read {first_few(pairs)}.")
    if same := equal_as_numbers(variable.levels):
        say(f"In {variable.name!r}, kept {listing(same)} apart, although equal as numbers.")
    shown = [level for level in variable.levels if level != variable.reference]
    against = "" if variable.reference is None else f", against {variable.reference!r}"
    if shown:
        say(f"Made indicators of {variable.name!r}: {listing(shown)}{against}.")
    else:
        say(f"Left out {variable.name!r}: the same label in every row that is used.")


def _shown(value: float | str) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.6g}"
