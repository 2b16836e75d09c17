"""Reading the cells of a CSV file or a workbook, and separating the data from titles and notes."""

import csv
import io
import re
import statistics
import zipfile
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, format_library, listing, reading
from deepadmm.io.tables.numerals import Cell, is_missing, is_number, is_text, is_word, parse_row
from deepadmm.io.text import read_text

# The comma is last, because it also occurs inside the numbers of the other dialects.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200
_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"
_NOTE = re.compile(r"(?i)(\w+ )?(notes?|sources?|legend|key|n\.?b\.?) ?:|[*†‡©]+ ?\w+ ")


class Row(NamedTuple):
    """The trimmed cells of one row, and the row number that an editor or a spreadsheet shows."""

    number: int
    cells: list[Cell]


def read_sheet(path: PathLike, *, needs_header: bool) -> tuple[Row | None, list[Row], str | None]:
    """Return the header if there is one, the rows of data, and the delimiter if the file is text.

    The content tells text from an ``.xlsx`` workbook. Empty rows and trailing cells are left out.
    """
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic == _OLD_OFFICE_MAGIC:
        raise ValueError(f"{path}: this is an .xls or protected workbook; save it as .xlsx or CSV")
    if magic == b"PK\x03\x04":
        with reading(path, "workbook"):
            return *_split_header(_read_workbook(path), needs_header), None
    text = read_text(path)
    with reading(path, "table"):
        rows, delimiter = _read_delimited(text)
        return *_split_header(rows, needs_header), delimiter


def _read_delimited(text: str) -> tuple[list[Row], str]:
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):  # Excel's convention
        text, delimiter = text[hint.end() :], hint[1]
    else:
        delimiter = _find_delimiter(text)
    if delimiter == " ":
        # Remove comments now, or their words would become cells.
        text = re.sub(r"(?m)^#.*", "", text).replace("\t", " ")
    # The final line end lets the loop detect a quotation that runs to the end of the file.
    reader = csv.reader(
        io.StringIO(text.removesuffix("\n") + "\n"), delimiter=delimiter, skipinitialspace=True
    )
    rows, line = [], 1
    for fields in reader:
        if reader.line_num > line and fields[-1].endswith("\n") and text.count('"') % 2:
            raise FormatError(f"row {line} opens a quotation mark that is never closed")
        rows.append(_row(line, [_trim(field) for field in fields]))
        line = reader.line_num + 1
    return [row for row in rows if row.cells], delimiter


def _find_delimiter(text: str) -> str:
    """Return the first delimiter that splits most lines. Titles mislead ``csv.Sniffer``."""
    lines = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    lines = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    # Only the second half counts, because titles and names may contain other delimiters.
    body = unquoted[len(unquoted) // 2 :]
    for delimiter in _DELIMITERS:
        if delimiter == "\t" and any(re.search(r"[,;]\t|\t[,;]", line) for line in body):
            continue  # these tabs only align the columns
        if 2 * sum(delimiter in line for line in body) > len(body):
            return delimiter
    spaced = [words for line in body if len(words := line.split()) > 1]
    if 2 * sum(any(map(is_number, words)) for words in spaced) > len(body):
        return " "
    return max(",;\t|", key=lambda delimiter: sum(delimiter in line for line in unquoted))


def _read_workbook(path: PathLike) -> list[Row]:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise FormatError(
                "this archive is not an .xlsx workbook; save the table as .xlsx or CSV"
            )
        limits.check_text(sum(member.file_size for member in archive.infolist()))
    with open(path, "rb") as file:
        openpyxl = format_library("openpyxl", "an .xlsx workbook")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {
            sheet.title: _read_worksheet(sheet)
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
    tables = {name: rows for name, rows in sheets.items() if sum(map(_has_number, rows)) > 1}
    if len(tables) > 1:
        raise FormatError(f"several sheets hold numbers ({listing(tables)}); save one on its own")
    return max((tables or sheets).values(), key=len, default=[])


def _read_worksheet(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs record a wrong extent
    rows, count = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += len(values) + 1
        if count > limits.MAX_SHEET_CELLS:
            raise FormatError(f"a sheet is over the limit of {limits.MAX_SHEET_CELLS:,} cells")
        rows.append(_row(number, [_workbook_cell(value) for value in values]))
    return [row for row in rows if row.cells]


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else _trim(str(value).removesuffix(" 00:00:00"))


def _trim(text: str) -> str:
    return text.strip(" \t\n\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff")


def _row(number: int, cells: list[Cell]) -> Row:
    while cells and cells[-1] == "":
        cells.pop()
    return Row(number, cells)


def _split_header(rows: list[Row], required: bool) -> tuple[Row | None, list[Row]]:
    """Return the header, or None if there is none, and the rows of data."""
    rows = _without_notes(rows)
    if not rows:
        raise FormatError("the file is empty")
    width = statistics.mode(len(_filled(row)) for row in reversed(rows))
    start = 0
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1], width):
        start += 1
    first, rest = rows[start], rows[start + 1 :]
    below = rest[0].cells if rest else []
    if _is_observation(first, rest) or not _is_header(first, below, required):
        if required:
            raise FormatError(
                f"row {first.number} holds numbers; add a header that names the columns"
            )
        return None, rows[start:]
    if required and rest and not "".join(map(str, below)).strip("-–—"):
        rest = rest[1:]  # skip a line of dashes under the names
    if not rest:
        raise FormatError("there are no rows of numbers under the header")
    if _is_second_header(rest[0], rest[1:]):
        raise FormatError(
            f"rows {first.number} and {rest[0].number} both hold only text; "
            "keep one row of names, with numbers under it"
        )
    return first, rest


def split_notes(body: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return the rows of data, and the lines of prose under them, which commas may have split."""
    width = statistics.mode(len(_filled(row)) for row in body)
    end = len(body)
    for position in range(len(body) - 1, 0, -1):
        row = body[position]
        cells, apart = _filled(row), row.number > body[position - 1].number + 1
        if not is_text(cells[0]):
            break
        words = len(str(cells[0]).split())
        is_prose = words > (1 if apart else 2) and 2 * len(cells) <= width
        numbers = sum(map(is_number, cells))
        # A citation may end in its year, so one number is allowed.
        if (_NOTE.match(str(cells[0])) and numbers < 2) or (is_prose and not numbers):
            end = position
        elif numbers or len(cells) > 1:
            break
    return body[:end], body[end:]


def _is_observation(row: Row, below: list[Row]) -> bool:
    """Return True if a row has numbers, and each of its labels recurs in its column."""
    labels = [(place, cell) for place, cell in enumerate(row.cells) if is_text(cell)]
    return bool(labels and _has_number(row)) and all(
        any(other.cells[place : place + 1] == [cell] for other in below) for place, cell in labels
    )


def _is_second_header(row: Row, below: list[Row]) -> bool:
    """Return True for a row of text directly above numbers, such as a row of units."""
    if len(_filled(row)) < 2 or not all(map(is_text, _filled(row))):
        return False
    pairs = (pair for other in below[:1] for pair in zip(row.cells, other.cells, strict=False))
    return any(is_text(cell) and is_number(under) for cell, under in pairs)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop ``# comments``, code fences, and any final prose that follows an empty row."""

    def is_line(row: Row) -> bool:
        return len(row.cells) == 1 and is_text(row.cells[0]) and " " in str(row.cells[0])

    rows = [row for index, row in enumerate(rows) if not _is_comment(rows, index)]
    rows = [row for row in rows if len(row.cells) > 1 or not str(row.cells[0]).startswith("```")]
    end = len(rows)
    while end > 1 and is_line(rows[end - 1]):
        end -= 1
        if rows[end].number > rows[end - 1].number + 1:
            return rows[:end]
    return rows


def _is_comment(rows: list[Row], index: int) -> bool:
    """Recognise ``# text``, but not the header ``# of items,y`` or the row ``# 1,red``."""
    cells = rows[index].cells
    if len(cells) == 1:
        return str(cells[0]).startswith("# ")
    if not re.match(r"# \D", str(cells[0])) or not all(map(is_word, _filled(rows[index]))):
        return False
    if index + 1 == len(rows) or all(map(is_word, _filled(rows[index + 1]))):
        return True
    # This row is directly above data, so it is the header unless a full-width row precedes it.
    above = (row.cells for row in rows[:index] if not str(row.cells[0]).startswith("# "))
    return any(len(other) >= len(cells) for other in above)


def _is_title(row: Row, following: Row, width: int) -> bool:
    """Recognise a title: it starts with text, and is too short for a header or apart from it."""
    cells, below = _filled(row), _filled(following)
    if not is_text(cells[0]):
        return False
    if 2 * len(row.cells) <= width and width > 2 and is_text(below[0]):
        return True
    if all(map(is_text, below)):
        return len(cells) < max(len(below), 2) or following.number > row.number + 1
    return len(cells) == 1 and width > 2


def _is_header(row: Row, below: list[Cell], required: bool) -> bool:
    cells = _filled(row)
    if len(cells) > 1 and list(map(str, cells)) == list(map(str, range(len(cells)))):
        # pandas numbers unnamed columns, and leaves the corner above its index empty.
        if required or (row.cells[0] == "" and below[:1] != [""]):
            return True
        if len(cells) > 2 and _has_fraction(below):
            raise FormatError(
                f"row {row.number} (0, 1, 2, ...) may be a header or data; "
                "if it is a header remove it, and if it is data write 0.0, 1.0, 2.0"
            )
    words = sum(map(is_text, cells))
    # If the header is optional, a few words among numbers are bad cells or the row's name.
    if 2 * words > len(cells) or (required and any(map(is_text, cells[1:]))):
        return True
    corner, *labels = row.cells
    if is_number(corner) or any(is_missing(label) for label in labels if label != ""):
        return False
    # A label followed by sorted numbers is a header of years or wavelengths, for example.
    steps = np.diff(parse_row([str(label).replace(",", ".") for label in labels], "."))
    ordered = bool((steps > 0).all() or (steps < 0).all())
    unlike_data = corner != "" and not _has_fraction(labels) and _has_fraction(below)
    return ordered and (
        unlike_data or (required and (len(labels) > 3 or not _has_fraction(labels)))
    )


def _has_fraction(cells: list[Cell]) -> bool:
    return any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in cells if is_number(cell))


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]
