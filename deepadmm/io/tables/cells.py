"""Reading the raw cells of a CSV file or a workbook."""

import csv
import io
import re
import zipfile
from typing import Any, NamedTuple

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, format_library, listing, reading
from deepadmm.io.limits import check_cells, check_text
from deepadmm.io.tables.numerals import Cell, is_number
from deepadmm.io.text import read_text

# The comma is last, because it also occurs inside the numbers of the other dialects.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200
_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    """The trimmed cells of one row, and the row number that an editor or a spreadsheet shows."""

    number: int
    cells: list[Cell]


class Sheet(NamedTuple):
    """The non-empty rows, without their trailing empty cells."""

    rows: list[Row]
    delimiter: str | None


def read_sheet(path: PathLike) -> Sheet:
    """Read delimited text or an ``.xlsx`` workbook. The content determines which it is."""
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic == _OLD_OFFICE_MAGIC:
        raise ValueError(f"{path}: this is an .xls or protected workbook; save it as .xlsx or CSV")
    if magic == b"PK\x03\x04":
        with reading(path, "workbook"):
            return Sheet(_read_workbook(path), None)
    text = read_text(path)
    with reading(path, "table"):
        return _read_delimited(text)


def _read_delimited(text: str) -> Sheet:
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
    return Sheet([row for row in rows if row.cells], delimiter)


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
        check_text(sum(member.file_size for member in archive.infolist()))
    with open(path, "rb") as file:
        openpyxl = format_library("openpyxl", "an .xlsx workbook")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {
            sheet.title: _read_worksheet(sheet)
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
    tables = {name: rows for name, rows in sheets.items() if _holds_numbers(rows)}
    if len(tables) > 1:
        raise FormatError(f"several sheets hold numbers ({listing(tables)}); save one on its own")
    return max((tables or sheets).values(), key=len, default=[])


def _read_worksheet(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs record a wrong extent
    rows, count = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += len(values) + 1
        check_cells(count)
        rows.append(_row(number, [_workbook_cell(value) for value in values]))
    return [row for row in rows if row.cells]


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else _trim(str(value).removesuffix(" 00:00:00"))


def _holds_numbers(rows: list[Row]) -> bool:
    return sum(any(map(is_number, row.cells)) for row in rows) > 1


def _trim(text: str) -> str:
    return text.strip(" \t\n\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff")


def _row(number: int, cells: list[Cell]) -> Row:
    while cells and cells[-1] == "":
        cells.pop()
    return Row(number, cells)
