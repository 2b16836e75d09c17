"""Separating the titles, the header and the notes of a sheet from its rows of data."""

import re
from collections import Counter

import numpy as np

from deepadmm.io.errors import FormatError
from deepadmm.io.tables.cells import Row
from deepadmm.io.tables.numerals import Cell, is_missing, is_number, is_text, is_word, parse_row

_NOTE = re.compile(r"(?i)(\w+ )?(notes?|sources?|legend|key|n\.?b\.?) ?:|[*†‡©]+ ?\w+ ")


def split_header(rows: list[Row], *, required: bool) -> tuple[Row | None, list[Row]]:
    """Return the header, or None if there is none, and the rows of data."""
    rows = _without_notes(rows)
    if not rows:
        raise FormatError("the file is empty")
    width = Counter(len(_filled(row)) for row in reversed(rows)).most_common(1)[0][0]
    start = 0
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1], width):
        start += 1
    first, rest = rows[start], rows[start + 1 :]
    if _is_observation(first, rest) or not _is_header(
        first, rest[0].cells if rest else [], required
    ):
        if required:
            raise FormatError(
                f"row {first.number} holds numbers; add a header that names the columns"
            )
        return None, rows[start:]
    if required and rest and not "".join(map(str, rest[0].cells)).strip("-–—"):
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
    width = Counter(len(_filled(row)) for row in body).most_common(1)[0][0]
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
    return bool(labels and any(map(is_number, row.cells))) and all(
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


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]
