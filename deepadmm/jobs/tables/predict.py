"""Applying a saved table model to the rows of another table."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepadmm.io.atomic import check_output
from deepadmm.io.errors import listing, suggest
from deepadmm.io.models import table_model
from deepadmm.io.models.table_model import CategoricalColumn, NumericColumn, TableModel, Variable
from deepadmm.io.tables.columns import CellError, Column, Table
from deepadmm.io.tables.frames import write_table
from deepadmm.io.tables.levels import LevelFinder, code_value
from deepadmm.jobs.tables.preprocessing import describe_na, feature_matrix, report_notes, row_index
from deepadmm.jobs.tables.selection import Log, first_few, is_na
from deepadmm.reports.quantile import crossings_table, level_name


def predict(
    model_path: Path,
    table_path: Path,
    output: Path,
    *,
    id_column: str | None,
    na_values: Sequence[str],
    fill: bool | None,
    sort: bool,
    force: bool,
    log: Log,
) -> pd.DataFrame:
    """Write and return a row of results for each row. ``fill=None`` follows the fit's choice."""
    model_path = table_model.table_model_file(model_path)
    check_output(output, inputs=[model_path, table_path], force=force)
    model = table_model.load_table_model(model_path)
    if sort and model.quantiles is None:
        raise ValueError(f"--sort applies to quantiles, and {model_path} predicts none")
    categorical = [each.name for each in model.variables if isinstance(each, CategoricalColumn)]
    table = Table(table_path, id_column, [*model.gaps, *na_values], categorical)
    report_notes(table, log)
    variables, weights = _variables_in_use(model)
    columns = {variable.name: _values(table, variable) for variable in variables}

    values = np.repeat(weights[:, :1], len(table.rows), axis=1)
    if variables:
        values += feature_matrix(variables, columns).to_numpy() @ weights[:, 1:]
    masks = {name: is_na(column) for name, column in columns.items()}
    if (incomplete := np.any(list(masks.values()), axis=0)).any():
        where = f"{incomplete.sum()} of {len(incomplete)} rows ({describe_na(table, masks)})"
        if model.fills if fill is None else fill:
            log(f"Imputed the missing values in {where} with the fit's medians and modes.")
        else:
            values[:, incomplete] = np.nan
            log(f"There is no result for {where}. To get one, pass --missing fill.")

    index, names = row_index(table, _id_name(table, model, id_column)), model.outputs
    if model.quantiles is not None:
        names = [f"{name} {level_name(level)}" for name in names for level in model.quantiles]
        rows = pd.Index(table.rows)
        crossed = crossings_table(values, model.quantiles, rows, model.outputs).index.unique()
        if len(crossed):
            where = f"{len(crossed)} of {len(rows)} rows, first in row {crossed[0]}"
            log(f"Quantiles cross in {where}" + (": sorted." if sort else "; --sort orders them."))
        values = np.sort(values, axis=0) if sort else values
    result = pd.DataFrame(values.transpose(1, 2, 0).reshape(len(index), -1), index, names)
    write_table(output, result, index=True)
    return result


def _variables_in_use(model: TableModel) -> tuple[list[Variable], np.ndarray]:
    """Return the variables with a nonzero weight, and those weights. Only they are required."""
    variables, rows, start = [], [0], 1
    for variable in model.variables:
        own = list(range(start, start + len(variable.features)))
        start += len(own)
        if model.weights[:, own].any():
            variables.append(variable)
            rows += own
    return variables, model.weights[:, rows]


def _id_name(table: Table, model: TableModel, given: str | None) -> str | None:
    if given is None and model.id_column in table.columns:
        return model.id_column
    # In a table of a few rows, a categorical column can be mistaken for the ID column.
    is_variable = any(variable.name == table.id_name for variable in model.variables)
    return None if given is None and is_variable else table.id_name


def _values(table: Table, variable: Variable) -> np.ndarray:
    if variable.name not in table.columns:
        hint = suggest(variable.name, table.columns)
        raise ValueError(f"{table.path}: the model needs a column {variable.name!r}; {hint}")
    column = table.columns[variable.name]
    if isinstance(variable, NumericColumn):
        return _numbers(column, variable)
    return _labels(column, variable)


def _numbers(column: Column, variable: NumericColumn) -> np.ndarray:
    try:
        values = column.numbers()
    except CellError as error:
        raise ValueError(f"{error}. Correct it, or declare it missing with --na") from None
    if column.unit != variable.unit and not is_na(values).all():
        first = int(is_na(values).argmin())
        raise ValueError(
            f"{column.place(first)}: {column.cells[first]!r} is not written like the fitted "
            f"values, which have {f'the unit {variable.unit}' if variable.unit else 'no unit'}"
        )
    return values


def _labels(column: Column, variable: CategoricalColumn) -> np.ndarray:
    """Return the fitted level of each cell. A level that the fit never saw counts as missing."""
    finder, labels = LevelFinder(variable.levels), column.labels(known=variable.levels)
    found: dict[str | None, str | None] = {None: None}
    by_value: dict[str, str] = {}
    for cell, label in zip(column.cells, labels, strict=True):
        if label is not None and label not in found:
            found[label] = finder.by_spelling(label)
            value = code_value(cell, column.table.decimal)
            if found[label] is None and (level := finder.by_value(value)):
                found[label] = by_value[label] = level
    if by_value:
        pairs = first_few([f"{label!r} as {level!r}" for label, level in by_value.items()])
        warnings.warn(
            f"{column.place(labels.index(next(iter(by_value))))}: read {pairs}, the fitted level "
            "that is equal as a number. If they are different levels, fit the model again",
            stacklevel=2,
        )
    levels = [found[label] for label in labels]
    if unseen := [i for i, label in enumerate(labels) if label and not levels[i]]:
        new = listing(dict.fromkeys(str(labels[i]) for i in unseen))
        warnings.warn(
            f"{column.place(unseen[0])}: the model never saw {new}, which counts as missing; "
            f"its levels are {listing(variable.levels)}",
            stacklevel=2,
        )
    return np.array(levels, dtype=object)
