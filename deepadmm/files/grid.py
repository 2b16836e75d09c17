"""Finding the header, the ID column and the numbers among the cells of a sheet."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from deepadmm.files.atomic import PathLike
from deepadmm.files.cells import Row, read_sheet
from deepadmm.files.errors import Refusal, reading, suggest
from deepadmm.files.numerals import Cell, find_decimal_mark, is_number, parse_number, parse_row

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "."}
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|unnamed: 0)|.*[a-z]I[Dd]")
_QUANTITY = re.compile(r"[-+(<>~≈$€£¥ ]*\d[\d.,' ]*(\)|[%$€£¥]| [^\d]+)?")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_ESCAPED_FORMULA = re.compile(r"^'(?=\s*[=+\-@])")


@dataclass(frozen=True)
class Grid:
    """A block of numbers ``(rows, columns)`` with the names of its columns and rows."""

    values: np.ndarray
    names: list[str]
    id_name: str | None
    ids: list[str] | None


def read_grid(path: PathLike, *, named: bool, id_column: str | None = None) -> Grid:
    """Read the numbers of a CSV file or a workbook.

    A table (``named``) must have a header and finite cells. An array may do without the header,
    and may spell out ``nan`` and ``inf``.
    """
    sheet = read_sheet(path)
    with reading(path, "table"):
        header, body = _split(_without_notes(sheet.rows), named)
        names, body = _align(header, body)
        id_name, ids = None, None
        if (position := _find_id(names, body, id_column, header is not None)) is not None:
            id_name = names.pop(position)
            ids = [_label(row.cells.pop(position)) for row in body]
            if _SUMMARY.fullmatch(ids[-1]):
                raise Refusal(f"row {body[-1].number} ({ids[-1]!r}) is a summary; remove it")
        if not names:
            raise Refusal("there is no column of numbers")
        if named:
            _check_names(names)
        cells = ((row.number, cell) for row in body for cell in row.cells)
        decimal = find_decimal_mark(cells, sheet.delimiter)
        values = np.stack([_numbers(row, names, decimal, finite=named) for row in body])
    return Grid(values, names, id_name or None, ids)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop ``#`` comments, and lone lines of text that an empty row sets apart at the end."""

    def is_note(row: Row) -> bool:
        return len(row.cells) == 1 and not is_number(row.cells[0])

    if all(len(row.cells) == 1 for row in rows):  # here a lone "#N/A" is a missing value
        return [row for row in rows if not str(row.cells[0]).startswith("# ")]
    rows = [row for row in rows if not (is_note(row) and str(row.cells[0]).startswith("# "))]
    end = len(rows)
    while end > 1 and is_note(rows[end - 1]):
        end -= 1
        if rows[end].number > rows[end - 1].number + 1 and " " in str(rows[end].cells[0]):
            return rows[:end]
    return rows


def _split(rows: list[Row], named: bool) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles above them are dropped."""
    if not rows:
        raise Refusal("the file is empty")
    width = Counter(_filled(row) for row in reversed(rows)).most_common(1)[0][0]
    start = 0
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1], width):
        start += 1
    first, rest = rows[start], rows[start + 1 :]
    if _is_header(first, rest, named):
        if not rest:
            raise Refusal("there are no rows of numbers under the header")
        return first, rest
    if named:
        raise Refusal(f"row {first.number} holds numbers; add a header that names the columns")
    return None, rows[start:]


def _is_title(row: Row, following: Row, width: int) -> bool:
    """A title is text, and either much narrower than the table or followed by a fuller header."""
    opening = next(cell for cell in row.cells if cell != "")
    if is_number(opening) or _is_missing(opening):
        return False
    if not any(is_number(cell) or (cell != "" and _is_missing(cell)) for cell in following.cells):
        return _filled(row) < max(_filled(following), 2) or following.number > row.number + 1
    return _filled(row) == 1 and width > 2


def _is_header(row: Row, rest: list[Row], named: bool) -> bool:
    corner, *others = row.cells[next(i for i, cell in enumerate(row.cells) if cell != "") :]
    below = rest[0].cells if rest else []
    labels = [str(cell) for cell in (corner, *others)]
    if labels == [str(position) for position in range(len(labels))] and len(labels) > 1:
        # pandas numbers unnamed columns, and leaves the corner above its index empty.
        if named or (row.cells[0] == "" and below[:1] != [""]):
            return True
        if len(labels) > 2 and any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in below):
            raise Refusal(
                f"row {row.number} (0, 1, 2, ...) may be a header or data; name or drop it"
            )
    is_text = [not is_number(cell) and not _is_missing(cell) for cell in (corner, *others)]
    if not named:  # one word among numbers is a bad cell, or a row's name
        return 2 * sum(is_text) > len(is_text) or all(is_text[1:] or is_text)
    if any(is_text[1:]) or not others:
        return any(is_text)
    # A label, then numbers: years or wavelengths are in order, and a row of data rarely is.
    steps = np.diff(parse_row([str(cell).replace(",", ".") for cell in others], "."))
    return (is_text[0] or row.cells[0] == "") and bool((steps > 0).all() or (steps < 0).all())


def _align(header: Row | None, body: list[Row]) -> tuple[list[str], list[Row]]:
    """Give every row one cell for each name, and drop the columns that are wholly empty."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    names = [_label(cell) for cell in header.cells] if header else [""] * width
    if header and len(names) == width - 1 and not any(is_number(row.cells[0]) for row in body):
        names.insert(0, "")  # R writes no name above its row names
    for row in body:
        if len(row.cells) > len(names):
            raise Refusal(
                f"row {row.number} has {len(row.cells)} cells, but "
                f"{'the header has' if header else 'most rows have'} {len(names)}"
            )
        row.cells.extend([""] * (len(names) - len(row.cells)))
    used = [i for i, name in enumerate(names) if name or any(row.cells[i] != "" for row in body)]
    if len(used) < len(names):
        body = [Row(row.number, [row.cells[i] for i in used]) for row in body]
    return [names[i] for i in used], body


def _find_id(names: list[str], body: list[Row], wanted: str | None, headed: bool) -> int | None:
    """The column asked for, or else the first whose cells all differ and that is not data."""
    if wanted is not None:
        if _label(wanted) not in names:
            raise Refusal(f"there is no column {wanted!r}; {suggest(wanted, names)}")
        return names.index(_label(wanted))
    for position, name in enumerate(names):
        column = (row.cells[position] for row in body)
        declared = position == 0 and headed and (not name or _ID_NAME.fullmatch(name))
        if not declared and not all(map(_is_word, column)):
            continue
        if len({row.cells[position] for row in body}) == len(body):
            return position
    return None


def _check_names(names: list[str]) -> None:
    if "" in names:
        raise Refusal(f"column {names.index('') + 1} of the numbers has no name in the header")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise Refusal(f"{count} columns are named {name!r}; give each its own name")


def _numbers(row: Row, names: list[str], decimal: str, finite: bool) -> np.ndarray:
    values = parse_row(row.cells, decimal)
    for position in np.flatnonzero(~np.isfinite(values)):
        cell = row.cells[position]
        if not finite and parse_number(cell, decimal) is not None:
            continue
        place = (
            f"row {row.number}, column {repr(names[position]) if names[position] else position + 1}"
        )
        if _is_missing(cell):
            raise Refusal(f"{place}: the value is missing" + (f" ({cell!r})" if cell else ""))
        if np.isnan(values[position]) and is_number(cell):
            raise Refusal(f"{place}: {cell!r} does not use the file's decimal mark {decimal!r}")
        kind = "finite" if np.isinf(values[position]) else "a number"
        raise Refusal(f"{place}: {str(cell)[:40]!r} is not {kind}")
    return values


def _label(cell: Cell) -> str:
    """A name on one line, with composed accents, and without ``write_table``'s apostrophe."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    return _ESCAPED_FORMULA.sub("", text)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_missing(cell: Cell) -> bool:
    return str(cell).lower() in _MISSING


def _is_word(cell: Cell) -> bool:
    """Text that can name a row. ``5%`` and ``3 kg`` are data in a form that we do not read."""
    return not (is_number(cell) or _is_missing(cell) or _QUANTITY.fullmatch(str(cell)))
