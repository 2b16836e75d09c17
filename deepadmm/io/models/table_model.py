"""The JSON file of a table model: how columns become features, and an affine map of those."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from deepadmm.io.atomic import PathLike, write_atomically
from deepadmm.io.errors import FormatError, check_format_version, reading
from deepadmm.io.text import read_text

FORMAT, FORMAT_VERSION = "deepadmm table model", 1
TABLE_MODEL = "model.json"


@dataclass(frozen=True)
class NumericColumn:
    """A column that is one feature. ``fill`` is its median, and ``unit`` is a sign such as %."""

    name: str
    fill: float
    unit: str

    @property
    def features(self) -> list[str]:
        return [self.name]


@dataclass(frozen=True)
class CategoricalColumn:
    """A column with an indicator for each level except ``reference``. ``fill`` is its mode."""

    name: str
    fill: str
    levels: list[str]
    reference: str | None

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels if level != self.reference]


Variable = NumericColumn | CategoricalColumn


@dataclass(frozen=True)
class TableModel:
    """The map ``[1, features] @ weights``. ``weights`` is (quantiles, 1 + features, outputs).

    ``quantiles`` lists the levels in ascending order. If it is None, the first axis has length 1.
    ``gaps`` holds the user's words for a missing value. ``fills`` is True if the fit imputed them.
    """

    variables: list[Variable]
    outputs: list[str]
    weights: np.ndarray
    quantiles: list[float] | None
    id_column: str | None
    gaps: list[str]
    fills: bool


def save_table_model(path: PathLike, model: TableModel) -> None:
    """Write the model atomically and at full precision."""
    content = {"format": FORMAT, "format_version": FORMAT_VERSION} | asdict(model)
    content["weights"] = model.weights.tolist()
    lines = (f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in content.items())
    write_atomically(path, ("{\n " + ",\n ".join(lines) + "\n}\n").encode("ascii"))


def load_table_model(path: PathLike) -> TableModel:
    """Read a model and validate every field. The file contains only data."""
    text = read_text(path)
    with reading(path, "model"):
        content = json.loads(text) if text.lstrip().startswith("{") else {}
        if content.get("format") != FORMAT:
            raise FormatError(f"this is not the {TABLE_MODEL} that lasso, pca or quantile writes")
        check_format_version(_field(content, "format_version", int), FORMAT_VERSION)
        quantiles = None if content["quantiles"] is None else _list(content, "quantiles", float)
        model = TableModel(
            [_variable(entry) for entry in _list(content, "variables", dict)],
            _list(content, "outputs", str),
            np.array(content["weights"], dtype=np.float64),
            quantiles,
            _field(content, "id_column", str | None),
            _list(content, "gaps", str),
            _field(content, "fills", bool),
        )
        features = sum(len(variable.features) for variable in model.variables)
        shape = (1 if quantiles is None else len(quantiles), 1 + features, len(model.outputs))
        if model.weights.shape != shape or not np.isfinite(model.weights).all():
            raise ValueError(f"weights must be finite numbers of shape {shape}")
        if quantiles and quantiles != sorted(set(quantiles)):
            raise ValueError("quantiles must be in ascending order")
    return model


def _variable(entry: dict[str, Any]) -> Variable:
    name = _field(entry, "name", str)
    if "levels" not in entry:
        if not math.isfinite(fill := _field(entry, "fill", int | float)):
            raise ValueError(f"the fill of {name!r} is not finite")
        return NumericColumn(name, fill, _field(entry, "unit", str))
    levels, fill, reference = _list(entry, "levels", str), entry["fill"], entry["reference"]
    if len(set(levels)) < len(levels) or fill not in levels or reference not in [None, *levels]:
        raise ValueError(f"the levels of {name!r} must differ, and hold its fill and reference")
    return CategoricalColumn(name, fill, levels, reference)


def _field(entry: dict[str, Any], key: str, kind: Any) -> Any:
    if key not in entry or not isinstance(entry[key], kind):
        raise ValueError(f"{key} is missing or of the wrong type")
    return entry[key]


def _list(entry: dict[str, Any], key: str, kind: type) -> list[Any]:
    if not all(isinstance(item, kind) for item in _field(entry, key, list)):
        raise ValueError(f"{key} holds a value of the wrong type")
    return list(entry[key])
