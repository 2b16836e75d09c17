"""Applying a saved table model to the rows of another table."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from deepadmm.io.atomic import check_output
from deepadmm.io.errors import listing, suggest
from deepadmm.io.models import table_model
from deepadmm.io.models.table_model import CategoricalColumn, TableModel, Variable
from deepadmm.io.tables.columns import (
    Column,
    Table,
    code_value,
    equal_as_numbers,
    label_key,
    without_point_zero,
)
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.tables.preprocessing import describe_na, feature_matrix, open_table, row_index
from deepadmm.jobs.tables.selection import Log, TableRequest, first_few, is_na, numbers_of
from deepadmm.reports.tables import crossings_table, level_name


def predict(request: TableRequest, log: Log, *, model_path: Path, sort: bool) -> None:
    """Write a row of results for each row. By default, impute missing values if the fit did."""
    model_path = model_path / table_model.TABLE_MODEL if model_path.is_dir() else model_path
    check_output(request.output, inputs=[model_path, request.path], force=request.force)
    model = table_model.load_table_model(model_path)
    if sort and model.quantiles is None:
        raise ValueError(f"--sort applies to quantiles, and {model_path} predicts none")
    categorical = [each.name for each in model.variables if isinstance(each, CategoricalColumn)]
    na_values = [*model.gaps, *request.na_values]
    table = open_table(request._replace(na_values=na_values, categorical=categorical), log)
    variables, weights = _variables_in_use(model)
    columns = {variable.name: _values(table, variable) for variable in variables}

    values = np.repeat(weights[:, :1], len(table.rows), axis=1)
    if variables:
        values += feature_matrix(variables, columns).to_numpy() @ weights[:, 1:]
    masks = {name: is_na(column) for name, column in columns.items()}
    if (incomplete := np.any(list(masks.values()), axis=0)).any():
        where = f"{incomplete.sum()} of {len(incomplete)} rows ({describe_na(table, masks)})"
        if model.fills if request.fill is None else request.fill:
            log(f"Imputed the missing values in {where} with the fit's medians and modes.")
        else:
            values[:, incomplete] = np.nan
            log(f"There is no result for {where}. To get one, pass --missing fill.")

    index, names = row_index(table, _id_name(table, model, request.id_column)), model.outputs
    if model.quantiles is not None:
        names = [f"{name} {level_name(level)}" for name in names for level in model.quantiles]
        rows = pd.Index(table.rows)
        crossed = crossings_table(values, model.quantiles, rows, model.outputs).index.unique()
        if len(crossed):
            where = f"{len(crossed)} of {len(rows)} rows, first in row {crossed[0]}"
            log(f"Quantiles cross in {where}" + (": sorted." if sort else "; --sort orders them."))
        values = np.sort(values, axis=0) if sort else values
    result = pd.DataFrame(values.transpose(1, 2, 0).reshape(len(index), -1), index, names)
    write_table(request.output, result, index=True)
    log(f"Wrote results for {len(result.dropna())} of {len(result)} rows to {request.output}")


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
    if isinstance(variable, CategoricalColumn):
        return _labels(column, variable)
    values = numbers_of(column)
    if column.unit != variable.unit and not is_na(values).all():
        first = int(is_na(values).argmin())
        raise ValueError(
            f"{column.place(first)}: {column.cells[first]!r} is not written like the fitted "
            f"values, which have {f'the unit {variable.unit}' if variable.unit else 'no unit'}"
        )
    return values


def _labels(column: Column, variable: CategoricalColumn) -> np.ndarray:
    """Return the fitted level of each cell. A level that the fit never saw counts as missing."""
    by_spelling = {label_key(without_point_zero(level)): level for level in variable.levels}
    # A spreadsheet saves 01 as 1, so codes also match by value, unless two levels are equal in it.
    codes = [] if equal_as_numbers(variable.levels) else variable.levels
    by_value = {_value_key(level, ".") or level: level for level in codes}
    labels = column.labels(known=variable.levels)
    found: dict[str | None, str | None] = {level: level for level in [None, *variable.levels]}
    matched: dict[str, str] = {}
    for cell, label in zip(column.cells, labels, strict=True):
        if label is not None and label not in found:
            found[label] = by_spelling.get(label_key(without_point_zero(label)))
            if not found[label] and (level := by_value.get(_value_key(cell, column.table.decimal))):
                found[label] = matched[label] = level
    if matched:
        pairs = first_few([f"{label!r} as {level!r}" for label, level in matched.items()])
        warnings.warn(
            f"{column.place(labels.index(next(iter(matched))))}: read {pairs}, the fitted level "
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


def _value_key(cell: str | float, decimal: str) -> str:
    return "" if (value := code_value(cell, decimal)) is None else f"{value:.15g}"
