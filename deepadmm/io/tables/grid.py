"""Reading a sheet as a matrix of numbers, with the names of its columns and rows."""

import re
import statistics
import unicodedata
from collections import Counter

import numpy as np

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, reading, suggest
from deepadmm.io.tables import numerals
from deepadmm.io.tables.kinds import ID_NAME
from deepadmm.io.tables.numerals import Cell, is_missing, is_number, is_word
from deepadmm.io.tables.sheets import Row, read_sheet

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_ESCAPED_FORMULA = re.compile(r"^'(?=\s*[=+\-@])")


def read_grid(
    path: PathLike, *, named: bool, id_column: str | None = None
) -> tuple[np.ndarray, list[str], str | None, list[str] | None]:
    """Return a sheet's numbers (rows, columns), their names, and the ID column's name and cells.

    With ``named``, the file must have a header and finite cells. Without it, the header is
    optional, and ``nan`` and ``inf`` are allowed.
    """
    header, body, delimiter = read_sheet(path, needs_header=named)
    with reading(path, "table"):
        names, body = align(header, body)
        id_name, ids = None, None
        if (position := find_id(names, body, id_column, header is not None)) is not None:
            check_no_summary(body, position)
            id_name = names.pop(position)
            ids = [as_label(row.cells.pop(position)) for row in body]
        if not names:
            raise FormatError("there is no column of numbers")
        if named:
            check_names(names)
            _check_no_text_column(names, body)
        cells = ((row.number, cell) for row in body for cell in row.cells)
        decimal = numerals.find_decimal_mark(cells, delimiter)
        values = np.stack([_numbers(row, names, decimal, finite=named) for row in body])
    return values, names, id_name or None, ids


def align(header: Row | None, body: list[Row]) -> tuple[list[str], list[Row]]:
    """Give every row one cell for each name, and drop the columns that are wholly empty."""
    width = statistics.mode(len(row.cells) for row in body)
    names = [as_label(cell) for cell in header.cells] if header else [""] * width
    if header and len(names) == width - 1 and _begin_with_names(body, width):
        names.insert(0, "")  # R writes no name above its row names
    for row in body:
        if len(row.cells) > len(names):
            raise FormatError(
                f"row {row.number} has {len(row.cells)} cells, but "
                f"{'the header has' if header else 'most rows have'} {len(names)}; "
                "look for a stray delimiter or an unquoted decimal comma"
            )
        row.cells.extend([""] * (len(names) - len(row.cells)))
    used = [i for i, name in enumerate(names) if name or any(row.cells[i] != "" for row in body)]
    if header is None:  # drop only a left margin, since an inner empty column is missing data
        used = list(range(used[0], len(names)))
    if len(used) < len(names):
        body = [Row(row.number, [row.cells[i] for i in used]) for row in body]
    return [names[i] for i in used], body


def _begin_with_names(body: list[Row], width: int) -> bool:
    firsts = [row.cells[0] for row in body]
    counted = width > 2 and len(body) > 3 and firsts == [str(i + 1) for i in range(len(body))]
    return counted or not any(map(is_number, firsts))


def find_id(names: list[str], body: list[Row], wanted: str | None, has_header: bool) -> int | None:
    """Find the ID column: ``wanted``, a first one named like an ID, or one of distinct labels."""
    if wanted is not None:
        if as_label(wanted) not in names:
            raise FormatError(f"there is no column {wanted!r}; {suggest(wanted, names)}")
        return names.index(as_label(wanted))
    if ID_NAME.fullmatch(names[0]):
        return 0
    for position in range(len(names)):
        column = (row.cells[position] for row in body)
        is_corner = has_header and position == 0 and not names[0]
        if not is_corner and not all(map(is_word, column)):
            continue
        if len({row.cells[position] for row in body}) == len(body):
            return position
    return None


def check_no_summary(body: list[Row], position: int) -> None:
    """Reject a last row that is labelled as a total in the column at ``position``."""
    *others, last = (str(row.cells[position]) for row in body)
    if _SUMMARY.fullmatch(last) and last not in others:
        raise FormatError(f"row {body[-1].number} ({last!r}) is a summary; remove it")


def check_names(names: list[str]) -> None:
    if "" in names:
        raise FormatError(f"column {names.index('') + 1} of the numbers has no name in the header")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise FormatError(f"{count} columns are named {name!r}; give each its own name")


def _check_no_text_column(names: list[str], body: list[Row]) -> None:
    for position, name in enumerate(names):
        if all(is_word(row.cells[position]) for row in body):
            raise FormatError(
                f"row {body[0].number}, column {name!r}: {body[0].cells[position]!r} is not a "
                "number, nor is any cell below it; remove the column, code it as numbers, "
                "or name it as the ID column"
            )


def _numbers(row: Row, names: list[str], decimal: str, finite: bool) -> np.ndarray:
    values = numerals.parse_row(row.cells, decimal)
    for position in np.flatnonzero(~np.isfinite(values)):
        cell = row.cells[position]
        if not finite and numerals.parse_number(cell, decimal) is not None:
            continue
        place = f"row {row.number}, column {names[position] or int(position) + 1!r}"
        if is_missing(cell):
            raise FormatError(f"{place}: the value is missing" + (f" ({cell!r})" if cell else ""))
        if np.isnan(values[position]) and is_number(cell):
            raise FormatError(f"{place}: {cell!r} does not use the file's decimal mark {decimal!r}")
        kind = "finite" if np.isinf(values[position]) else "a number"
        raise FormatError(f"{place}: {str(cell)[:40]!r} is not {kind}")
    return values


def as_label(cell: Cell) -> str:
    """Normalise spaces and accents, and remove the apostrophe that ``write_table`` adds."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    return _ESCAPED_FORMULA.sub("", text)
