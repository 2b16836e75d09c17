"""A text label for each row of data, from a text, JSON, CSV or ``.npy`` file, or from Python.

Labels may be a tokenizer's tokens, so none is trimmed, and none stands for a missing value.
"""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, listing, reading, suggest
from deepadmm.io.text import read_text

_SCALARS = (str, bytes, int, float, np.generic)


class Labels:
    """One text for each row. ``lengths`` divides the rows into sequences, if they form any."""

    def __init__(self, values: Any, lengths: Sequence[int] | None = None, hint: str = "") -> None:
        self._values, self._hint = values, hint
        self._ends = np.cumsum([len(values)] if lengths is None else lengths)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, row: int) -> str:
        value = self._values[row]
        if isinstance(value, bytes):  # a token may be only a part of a character
            return value.decode(errors="backslashreplace")
        return "" if value is None else str(value)

    def sequence_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first row of each row's sequence, and the row after its last one."""
        numbers = np.searchsorted(self._ends, rows, side="right")
        return np.r_[0, self._ends][numbers], self._ends[numbers]

    def check_count(self, rows: int) -> None:
        if len(self) != rows:
            raise ValueError(
                f"there are {len(self):,} labels for {rows:,} rows; give one label for each row, "
                f"in the same order{self._hint}"
            )


def as_labels(labels: Any, key: str | None = None) -> Labels:
    """Take a file's name, an array, a sequence of labels, or a sequence of such sequences."""
    if isinstance(labels, (str, os.PathLike)):
        return read_labels(labels, key)
    if key is not None:
        raise ValueError("labels_key names a column or a key in a file, but the labels are no file")
    if isinstance(labels, (Mapping, set, bytes)) or not isinstance(labels, Iterable):
        raise ValueError(f"labels must be a sequence or a file, got a {type(labels).__name__}")
    if hasattr(labels, "cpu"):  # a tensor
        labels = labels.cpu()
    return _from_array(np.asarray(labels)) if hasattr(labels, "shape") else _from_list(list(labels))


def read_labels(path: PathLike, key: str | None = None) -> Labels:
    """Read a file by its suffix. ``key`` names the column of a CSV file, or the key in JSON."""
    suffix = Path(path).suffix.lower()
    if key is not None and suffix not in (".json", ".jsonl", ".csv", ".tsv"):
        raise ValueError(f"{path}: a key for the labels applies only to a CSV or JSON file")
    if suffix == ".npy":
        with reading(path, "array file"):
            return _read_npy(Path(path))
    if suffix in (".npz", ".mat", ".xlsx", ".xls", ".parquet", ".pt", ".pkl", ".safetensors"):
        raise ValueError(f"{path}: save the labels as text, .json, .jsonl, .csv, .tsv or .npy")
    text = read_text(path, verbatim=True)
    with reading(path, "file of labels"):
        if suffix in (".csv", ".tsv"):
            return _read_column(text, key, tabs=suffix == ".tsv")
        if suffix in (".json", ".jsonl"):
            return _read_json(text, key, has_lines=suffix == ".jsonl")
    hint = ". Empty lines count too. If a label holds a line break, use JSON, CSV or .npy"
    return Labels(_lines(text), hint=hint)


def _lines(text: str) -> list[str]:
    """``str.splitlines`` would also split at form feeds and other characters of tokens."""
    lines = re.split(r"\r*\n" if "\n" in text else "\r", text)
    return lines if lines[-1] else lines[:-1]


def _read_npy(path: Path) -> Labels:
    with path.open("rb") as file:
        is_first_version = npy.read_magic(file)[0] == 1
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        if read_header(file)[2].hasobject:
            raise FormatError(
                "pickled content is refused, since loading it can run code; "
                "save np.array(labels, dtype=str)"
            )
    return _from_array(npy.open_memmap(path, mode="r"))


def _from_array(array: np.ndarray) -> Labels:
    if array.ndim not in (1, 2) or array.dtype.names:
        raise FormatError(
            "labels must be text or numbers of shape (rows,) or (sequences, positions), "
            f"got {array.dtype} of shape {array.shape}"
        )
    if array.ndim == 1:
        return _from_list(array.tolist()) if array.dtype.hasobject else Labels(array)
    return Labels(array.reshape(-1), [array.shape[1]] * len(array))


def _from_list(items: list[Any]) -> Labels:
    lengths = None
    if items and all(isinstance(item, (list, tuple, np.ndarray)) for item in items):
        items, lengths = [label for item in items for label in item], list(map(len, items))
    for row, item in enumerate(items):
        if isinstance(item, Iterable) and not isinstance(item, _SCALARS):
            raise FormatError(f"label {row} is a {type(item).__name__}, and not text or a number")
    return Labels(items, lengths)


def _read_json(text: str, key: str | None, *, has_lines: bool) -> Labels:
    content = []
    for number, part in enumerate(_lines(text) if has_lines else [text]):
        try:
            content += [json.loads(part)] if part.strip() else []
        except json.JSONDecodeError as error:
            line = number + error.lineno
            raise FormatError(f"line {line} is not valid JSON ({error.msg})") from None
    items = content if has_lines or not content else content[0]
    if isinstance(items, dict):
        items = items[_choose(list(items), key, "key")]
    elif isinstance(items, list) and items and all(isinstance(item, dict) for item in items):
        key = _choose(list(items[0]), key, "key")
        if lacking := [row for row, item in enumerate(items) if key not in item]:
            raise FormatError(f"record {lacking[0]} has no key {key!r}")
        items = [item[key] for item in items]
    elif key is not None:
        raise FormatError(f"the file holds no keys, so {key!r} names nothing")
    if not isinstance(items, list):
        raise FormatError("the labels must be a JSON list, with one label for each row")
    return _from_list(items)


def _read_column(text: str, key: str | None, *, tabs: bool) -> Labels:
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\r?\n', text):  # Excel's convention
        text, delimiter = text[hint.end() :], hint[1]
    else:  # Labels may hold any delimiter, so only the header can show which one is in use.
        first_line = re.sub(r'"[^"]*"', "", re.split(r"[\r\n]", text, maxsplit=1)[0])
        delimiter = max("\t,;|" if tabs else ",\t;|", key=first_line.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    values = []
    try:
        if not (header := [name.strip() for name in next(reader, [])]):
            raise FormatError("the first line must name the columns")
        column = header.index(_choose(header, key, "column"))
        for cells in reader:
            if len(cells) == len(header):
                values.append(cells[column])
            elif cells:
                raise FormatError(
                    f"line {reader.line_num} has {len(cells)} cells, and the header has "
                    f"{len(header)}. A label that holds {delimiter!r} needs quotation marks"
                )
            elif len(header) == 1:  # a spreadsheet writes an empty label as an empty line
                values.append("")
    except csv.Error as error:
        raise FormatError(f"line {reader.line_num} is not valid CSV ({error})") from None
    return Labels(values, hint=". The first line of the file was read as its header")


def _choose(names: list[str], key: str | None, kind: str) -> str:
    if key is None and len(names) != 1:
        raise FormatError(
            f"name the {kind} of the labels with --labels-key or labels_key: {listing(names)}"
        )
    if key is not None and key not in names:
        raise FormatError(f"there is no {kind} {key!r}; {suggest(key, names)}")
    if key is not None and names.count(key) > 1:
        raise FormatError(f"several {kind}s have the name {key!r}")
    return names[0] if key is None else key
