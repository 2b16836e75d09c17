"""The columns of a table of samples, in parts, so that a long CSV file is never held in memory."""

import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepadmm.io.errors import FormatError, reading
from deepadmm.io.tables import numerals
from deepadmm.io.tables.grid import align
from deepadmm.io.tables.sheets import Row, read_sheet

# Above this size, the first lines show the dialect, and pandas reads the file a part at a time.
_SMALL_BYTES, _HEAD_LINES = 2**21, 1000
_CELLS_PER_PART = 2**19


def table_parts(path: Path) -> Iterator[pd.DataFrame]:
    """Yield frames that are indexed by row number. A column is float64, or else holds text."""
    with path.open("rb") as file:
        head = b"".join(islice(file, _HEAD_LINES))
    is_plain = not head.startswith(b"PK") and b"\0" not in head and len(head) < path.stat().st_size
    if not (is_plain and path.stat().st_size > _SMALL_BYTES):
        header, body, delimiter = read_sheet(path, needs_header=False)
        with reading(path, "table"):
            names, body = align(header, body)
            decimal = _decimal_mark(body, delimiter)
            cells = pd.DataFrame([row.cells for row in body], [row.number for row in body])
            frame = _parsed(cells, names, decimal)
        yield frame
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(head)
        try:
            header, body, delimiter = read_sheet(copy, needs_header=False)
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), str(path))) from None
    yield from _streamed(path, header, body, delimiter)


def _streamed(
    path: Path, header: Row | None, head: list[Row], delimiter: str | None
) -> Iterator[pd.DataFrame]:
    with reading(path, "table"):
        names, aligned = align(header, head)
        decimal, width = _decimal_mark(aligned, delimiter), max(len(row.cells) for row in head)
        width = max(width, len(header.cells) if header else 0)
        if width != len(names):
            raise FormatError("a long table must have no empty, unnamed columns")
        reader = pd.read_csv(
            path,
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            names=range(width + 1),  # The extra column receives any stray cells.
            index_col=False,
            skiprows=head[0].number - 1,
            skip_blank_lines=False,
            skipinitialspace=True,
            encoding_errors="replace",
            low_memory=False,
            chunksize=max(_CELLS_PER_PART // width, 1),
        )
    with reader:
        while True:
            with reading(path, "table"):
                if (cells := next(reader, None)) is None:
                    return
                cells.index += head[0].number
                if (stray := cells.pop(width).first_valid_index()) is not None:
                    raise FormatError(f"row {stray} has more than {width} cells")
                frame = _parsed(cells[cells.notna().any(axis=1)], names, decimal)
            yield frame


def _decimal_mark(body: list[Row], delimiter: str | None) -> str:
    cells = ((row.number, cell) for row in body for cell in row.cells)
    return numerals.find_decimal_mark(cells, delimiter)


def _parsed(cells: pd.DataFrame, names: list[str], decimal: str) -> pd.DataFrame:
    columns = [_column(cells[n], name or str(n + 1), decimal) for n, name in enumerate(names)]
    return pd.DataFrame(dict(enumerate(columns)), cells.index).set_axis(names, axis=1)


def _column(column: pd.Series, name: str, decimal: str) -> Any:
    """Convert to numbers, with NaN for missing cells. A column with no numbers stays as text."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    cells = column.fillna("").tolist()
    if numerals.is_text(cells[0]) and not any(map(numerals.is_number, cells[:_HEAD_LINES])):
        return column
    values = numerals.parse_row(cells, decimal)
    for place in np.flatnonzero(np.isnan(values)):
        if not numerals.is_missing(cells[place]):
            if np.isnan(values).all():
                return column
            raise FormatError(
                f"row {column.index[place]}, column {name!r}: {str(cells[place])[:40]!r} is not "
                f"a number with the decimal mark {decimal!r}"
            )
    return values
