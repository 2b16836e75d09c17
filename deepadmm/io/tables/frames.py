"""Reading numeric tables into data frames, and writing data frames as CSV."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd

from deepadmm.io.atomic import PathLike, write_atomically
from deepadmm.io.errors import suggest
from deepadmm.io.tables.grid import read_grid

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def read_table(path: PathLike, *, id_column: str | None = None) -> pd.DataFrame:
    """Read float64 columns that the header names.

    The index is ``id_column``, as text. By default it is the first column that clearly names the
    rows, if there is one. Every other cell must be a finite number.
    """
    values, names, id_name, ids = read_grid(path, named=True, id_column=id_column)
    return pd.DataFrame(values, None if ids is None else pd.Index(ids, name=id_name), names)


def select_columns(frame: pd.DataFrame, patterns: Iterable[str]) -> list[str]:
    """Return the columns that match the names or globs, once each and in the order requested."""
    listed = [patterns] if isinstance(patterns, str) else list(patterns)
    if frame.index.name in listed and frame.index.name not in frame.columns:
        raise ValueError(f"{frame.index.name!r} is the table's ID column, not a column of numbers")
    return match_names([str(name) for name in frame.columns], listed)


def match_names(names: list[str], patterns: Iterable[str], *, globs: bool = True) -> list[str]:
    """Return the names that match ``patterns``. Without ``globs``, keep only exact matches."""
    chosen: list[str] = []
    for typed in patterns:
        pattern = unicodedata.normalize("NFC", typed)
        # An exact name takes precedence, so that "dose [mg]" is not read as a glob.
        if pattern in names:
            chosen.append(pattern)
        elif not (matches := [name for name in names if fnmatchcase(name, pattern)]):
            raise ValueError(f"no column matches {typed!r}; {suggest(pattern, names)}")
        elif globs:
            chosen += matches
    return list(dict.fromkeys(chosen))


def write_table(path: PathLike, frame: pd.DataFrame, *, index: bool = False) -> None:
    """Write CSV atomically and at full precision. The suffix ``.tsv`` selects tabs.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which ``read_table``
    removes. A file with non-ASCII text gets a byte-order mark, which Excel needs.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path}: tables are written as CSV; end the name in .csv")
    safe = frame.rename(index=_escape, columns=_escape)
    safe.index.names = [_escape(name) for name in frame.index.names]
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_escape))
    delimiter = "\t" if suffix == ".tsv" else ","
    text = safe.to_csv(index=index, sep=delimiter, lineterminator="\n")
    if "\r" in text:  # Python quotes a cell for a carriage return only if the lines end in one.
        text = safe.to_csv(index=index, sep=delimiter, lineterminator="\r\n")
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    write_atomically(path, text.encode(encoding, errors="backslashreplace"))


def _escape(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value):
        return f"'{value}"
    return value
