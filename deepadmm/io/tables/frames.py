"""Tables of named numeric columns, from CSV or ``.xlsx`` and to CSV."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd

from deepadmm.io.atomic import PathLike, atomic_write
from deepadmm.io.errors import suggest
from deepadmm.io.tables.grid import read_grid

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def read_table(path: PathLike, *, id_column: str | None = None) -> pd.DataFrame:
    """Read float64 columns, named by the header.

    The index is ``id_column``, as text. Left at None, it is the first column that plainly names
    the rows, if any does. Every other cell must be a finite number.
    """
    grid = read_grid(path, named=True, id_column=id_column)
    index = None if grid.ids is None else pd.Index(grid.ids, name=grid.id_name)
    return pd.DataFrame(grid.values, columns=grid.names, index=index)


def select_columns(frame: pd.DataFrame, patterns: Iterable[str]) -> list[str]:
    """The columns that exact names or globs pick, in the order asked for and each once."""
    listed = [patterns] if isinstance(patterns, str) else list(patterns)
    if frame.index.name in listed and frame.index.name not in frame.columns:
        raise ValueError(f"{frame.index.name!r} is the table's ID column, not a column of numbers")
    return match_names([str(name) for name in frame.columns], listed)


def match_names(names: list[str], patterns: Iterable[str], *, globs: bool = True) -> list[str]:
    """The names that ``patterns`` pick. Without ``globs``, only those that they spell out."""
    chosen: list[str] = []
    for typed in patterns:
        pattern = unicodedata.normalize("NFC", typed)
        # An exact name wins, so that "dose [mg]" is not taken for a glob.
        if pattern in names:
            chosen.append(pattern)
        elif not (matches := [name for name in names if fnmatchcase(name, pattern)]):
            raise ValueError(f"no column matches {typed!r}; {suggest(pattern, names)}")
        elif globs:
            chosen += matches
    return list(dict.fromkeys(chosen))


def write_table(path: PathLike, frame: pd.DataFrame, *, index: bool = False) -> None:
    """Write CSV atomically, at full precision (with tabs, if the suffix is ``.tsv``).

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which
    ``read_table`` removes. Text beyond ASCII gets a byte-order mark, which Excel needs.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path}: tables are written as CSV; end the name in .csv")
    safe = frame.rename(index=_as_text, columns=_as_text)
    safe.index.names = [_as_text(name) for name in frame.index.names]
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    text = safe.to_csv(index=index, sep="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    with atomic_write(path) as temporary:
        encoding = "utf-8" if text.isascii() else "utf-8-sig"
        temporary.write_bytes(text.encode(encoding, errors="backslashreplace"))


def _as_text(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value):
        return f"'{value}"
    return value
