"""Converting a table file to the matrices that a model is fitted to, and reporting each step."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepadmm.io.errors import listing
from deepadmm.io.models import table_model
from deepadmm.io.models.table_model import CategoricalColumn, NumericColumn, TableModel, Variable
from deepadmm.io.tables.columns import Table, equal_as_numbers, written_label
from deepadmm.io.tables.grid import as_label
from deepadmm.io.tables.kinds import MAX_LEVELS
from deepadmm.jobs.tables.selection import (
    Columns,
    Log,
    TableRequest,
    choose_columns,
    first_few,
    is_na,
)

_CODES_FOR_MISSING = (-99, -999, -9999, -99.9, -999.9, -99.99)


class Prepared(NamedTuple):
    """Features X and responses Y. Their index is the ID column, or else the row count from 1."""

    X: pd.DataFrame
    Y: pd.DataFrame
    variables: list[Variable]
    id_name: str | None
    dropped_rows: int
    request: TableRequest

    def save_model(
        self, outputs: Sequence[str], weights: np.ndarray, quantiles: list[float] | None = None
    ) -> None:
        """Write the model with ``weights`` (quantiles, 1 + features, outputs) to the output."""
        gaps, fills = list(self.request.na_values), bool(self.request.fill)
        model = TableModel(
            self.variables, list(outputs), weights, quantiles, self.id_name, gaps, fills
        )
        table_model.save_table_model(self.request.output / table_model.TABLE_MODEL, model)


def open_table(request: TableRequest, log: Log) -> Table:
    table = Table(request.path, request.id_column, request.na_values, request.categorical)
    if table.notes:
        log(f"Skipped the notes under the table, from row {table.notes[0]}.")
    return table


def prepare(request: TableRequest, log: Log, *, baseline: bool = False) -> Prepared:
    """Select the columns, drop or impute the missing values, and encode the categories."""
    table = open_table(request, log)
    chosen, targets, id_name = choose_columns(table, request, log)
    # Targets are never imputed, because that would invent the answer.
    kept = _complete_rows(table, targets if request.fill else chosen | targets, request, log)
    inputs = {name: values[kept] for name, values in chosen.items()}
    if empty := [name for name, values in inputs.items() if is_na(values).all()]:
        raise ValueError(f"{listing(empty)} has no value in any row with a target; --exclude it")
    variables = [
        _fit_variable(name, values, unit=table.columns[name].unit, baseline=baseline)
        for name, values in inputs.items()
    ]
    _describe_numbers(table, chosen, targets, log)
    for variable in variables:
        if isinstance(variable, CategoricalColumn):
            _describe_categories(table, variable, log)
    if filled := [(v, count) for v in variables if (count := is_na(inputs[v.name]).sum())]:
        parts = [f"{count} in {v.name!r} with {_format_fill(v.fill)}" for v, count in filled]
        log(f"Imputed missing values with the median or the mode: {first_few(parts)}.")

    index = row_index(table, id_name)[kept]
    X = feature_matrix(variables, inputs).set_axis(index)
    if X.columns.empty:
        raise ValueError(f"{table.path}: no column varies in the rows that are left")
    Y = pd.DataFrame({name: values[kept] for name, values in targets.items()}, index)
    return Prepared(X, Y, variables, id_name, int((~kept).sum()), request)


def _fit_variable(name: str, values: np.ndarray, *, unit: str, baseline: bool) -> Variable:
    """Record how to impute and encode a column.

    With two levels, the first is the reference and gets no indicator. With more, the mode is the
    reference if ``baseline`` is set, and otherwise every level gets an indicator.
    """
    if values.dtype != object:
        return NumericColumn(name, float(np.nanmedian(values)), unit)
    mode = pd.Series(values).mode().iloc[0]  # the first in sorted order, if there is a tie
    levels = sorted(set(values) - {None})
    reference = levels[0] if len(levels) == 2 else mode if baseline else None
    return CategoricalColumn(name, mode, levels, reference)


def feature_matrix(variables: Sequence[Variable], columns: Columns) -> pd.DataFrame:
    """Return a named column for each feature, with missing values imputed."""
    blocks = []
    for variable in variables:
        values = columns[variable.name]
        block = np.where(is_na(values), variable.fill, values)[:, None]
        if isinstance(variable, CategoricalColumn):
            levels = [level for level in variable.levels if level != variable.reference]
            block = (block == np.array(levels, object)).astype(float)
        blocks.append(block)
    names = pd.Index([feature for variable in variables for feature in variable.features])
    if names.has_duplicates:
        raise ValueError(
            f"a column has the name of an indicator, {listing(names[names.duplicated()])}"
        )
    return pd.DataFrame(np.hstack(blocks), columns=names)


def row_index(table: Table, id_name: str | None) -> pd.Index:
    """Return the ID column, or else count the rows of data from 1."""
    if id_name is None:
        return pd.RangeIndex(1, len(table.rows) + 1, name="row")
    return pd.Index(list(map(as_label, table.columns[id_name].written)), name=id_name or None)


def describe_na(table: Table, missing: dict[str, np.ndarray]) -> str:
    """Describe how many values each column lacks, and in which rows."""
    rows = np.array(table.rows)[np.any(list(missing.values()), axis=0)]
    counts = Counter({name: int(mask.sum()) for name, mask in missing.items()}).most_common()
    columns = first_few([f"{count} in {name!r}" for name, count in counts if count])
    return f"{columns}; row{'s' * (len(rows) > 1)} {first_few([str(row) for row in rows])}"


def _complete_rows(table: Table, needed: Columns, request: TableRequest, log: Log) -> np.ndarray:
    """Mark the rows that have a value in each of the ``needed`` columns."""
    missing = {name: is_na(values) for name, values in needed.items()}
    kept = ~np.any([np.zeros(len(table.rows), bool), *missing.values()], axis=0)
    if kept.all():
        return kept
    where = describe_na(table, missing)
    advice = (
        f"Pass {'' if request.fill else '--missing fill, or '}--exclude for the emptiest columns."
    )
    if kept.sum() < 2:
        raise ValueError(f"{table.path}: too few rows have every value ({where}). {advice}")
    log(f"Dropped {(~kept).sum()} of {len(kept)} rows with a missing value ({where}).")
    if 2 * kept.sum() < len(kept):
        warnings.warn(f"Most rows were dropped. {advice}", stacklevel=2)
    return kept


def _describe_numbers(table: Table, inputs: Columns, targets: Columns, log: Log) -> None:
    numeric = {n: v for n, v in (inputs | targets).items() if v.dtype != object}
    if units := [f"{name!r} in {unit}" for name in numeric if (unit := table.columns[name].unit)]:
        log(f"Read the numbers of {first_few(units)}.")
    for name, values in numeric.items():
        distinct = np.unique(values[~np.isnan(values)])
        if name in inputs and len(distinct) <= min(MAX_LEVELS, len(values) / 2):
            cells = dict.fromkeys(table.columns[name].cells)
            if same := equal_as_numbers(written_label(cell, table.decimal) for cell in cells):
                log(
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


def _describe_categories(table: Table, variable: CategoricalColumn, log: Log) -> None:
    if merged_spellings := table.columns[variable.name].merged_spellings():
        pairs = [f"{old!r} as {new!r}" for old, new in merged_spellings.items()]
        log(f"In {variable.name!r}, read {first_few(pairs)}.")
    if same := equal_as_numbers(variable.levels):
        log(f"In {variable.name!r}, kept {listing(same)} apart, although equal as numbers.")
    against = "" if variable.reference is None else f", against {variable.reference!r}"
    if shown := [level for level in variable.levels if level != variable.reference]:
        log(f"Made indicators of {variable.name!r}: {listing(shown)}{against}.")
    else:
        log(f"Left out {variable.name!r}: the same label in every row that is used.")


def _format_fill(value: float | str) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.6g}"
