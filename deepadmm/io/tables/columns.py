"""A table whose columns may hold numbers, categories, dates, text and missing values.

A column is interpreted only on request, so an unused column cannot cause an error.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase
from functools import cache, cached_property

import numpy as np

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, reading
from deepadmm.io.tables import numerals
from deepadmm.io.tables.grid import align, as_label, check_names, check_no_summary, find_id
from deepadmm.io.tables.kinds import Kind, are_dates, kind_by_name, kind_of_labels, kind_of_numbers
from deepadmm.io.tables.numerals import (
    Cell,
    is_missing,
    is_number,
    is_text,
    parse_number,
    parse_row,
)
from deepadmm.io.tables.sheets import Row, read_sheet, split_notes

# Among labels these words are levels, unless a numeric column uses them for missing values.
_MAYBE_LABELS = {"none", "nil", "nat"}
# These marks of a missing value are never levels. They have no letter, or only programs write them.
_NEVER_A_LEVEL = re.compile(r"[\W_]*|[#<\\].*|-?(NaN|nan)|NaT")
_FEW_LABELS = 12
# Case matters for single or doubled letters: AA, Aa and aa are three genotypes.
_CASE_MATTERS = re.compile(r".|((.)\2)+")
_CODE = re.compile(r"-?\d{1,15}([.,]\d+)?")
# Programs write the code 1 as 1.0 when its column has missing values.
_WHOLE_FLOAT = re.compile(r"(-?(?:0|[1-9]\d*))\.0")


class CellError(ValueError):
    """A cell of a numeric column is not a number."""


class Table:
    """A file's ``columns`` by name, and the numbers of its ``rows`` as an editor shows them.

    ``na_values`` are additional spellings of a missing value. ``codes`` holds the names or
    patterns of columns whose numbers are labels. ``id_name`` is the column that names the rows, or
    None. ``notes`` holds the numbers of the skipped rows under the table.
    """

    def __init__(
        self, path: PathLike, id_column: str | None, na_values: Sequence[str], codes: Sequence[str]
    ) -> None:
        self.path = path
        header, body, delimiter = read_sheet(path, needs_header=True)
        with reading(path, "table"):
            body, notes = split_notes(body)
            if delimiter == " ":
                _check_no_short_row(header, body)
            names, body = align(header, body)
            position = find_id(names, body, id_column, has_header=True)
            check_names(
                [name or "row names" * (i in (0, position)) for i, name in enumerate(names)]
            )
            check_no_summary(body, position or 0)
            self.id_name = None if position is None else names[position]
            self.rows, self.notes = [row.number for row in body], [row.number for row in notes]
            is_na = _na_test(na_values, body, delimiter) if na_values else None
            cells = zip(*(row.cells for row in body), strict=True)
            self.columns = {
                name: Column(self, name, column, is_na)
                for name, column in zip(names, cells, strict=True)
            }
            numeric = [c for c in self.columns.values() if c.name != self.id_name and c.is_numeric]
            # Codes such as 1.10 keep their point among decimal commas, so they are checked last.
            numeric.sort(key=lambda c: any(c.name == p or fnmatchcase(c.name, p) for p in codes))
            numbered = (pair for c in numeric for pair in zip(self.rows, c.unitless, strict=True))
            self.decimal = numerals.find_decimal_mark(numbered, delimiter)
        self.na_among_numbers = {cell for column in numeric for cell in column.na_cells}


class Column:
    def __init__(
        self, table: Table, name: str, cells: Sequence[Cell], is_na: Callable[[Cell], bool] | None
    ) -> None:
        self.table, self.name, self.written = table, name, cells
        self.cells = ["" if is_na(cell) else cell for cell in cells] if is_na else cells
        self._counts = Counter(self.cells)
        # Only cells that are not plain numbers need the slower tests.
        distinct = list(self._counts)
        other = [distinct[i] for i in np.flatnonzero(np.isnan(parse_row(distinct, ".")))]
        self.na_cells = {cell for cell in other if is_missing(cell)}
        self._words = [str(cell) for cell in other if is_text(cell)]

    @cached_property
    def unit(self) -> str:
        """The unit that most values have, such as ``%``, or "" if there is none."""
        units: Counter[str] = Counter()
        for word in self._words:
            units[numerals.split_unit(word)[1]] += self._counts[word]
        unit, count = units.most_common(1)[0] if units else ("", 0)
        # "1 day" and "2 days" are labels, but one "3 kg" among hundreds in grams is a mistake.
        are_labels = len(units.keys() - {""}) > 1 and len(self._counts) <= _FEW_LABELS
        if not unit or 2 * count <= self._filled or are_labels or are_dates(self._words):
            return ""
        return unit

    @cached_property
    def unitless(self) -> Sequence[Cell]:
        if not self.unit:
            return self.cells
        parts = (numerals.split_unit(str(cell)) for cell in self.cells)
        return [number if unit == self.unit else "" for number, unit in parts]

    @cached_property
    def is_numeric(self) -> bool:
        """True if most of the values, or most of the distinct values, are numbers."""
        words = sum(self._counts[word] for word in self._words)
        distinct = len(self._counts) - len(self.na_cells)
        mostly = 2 * words <= self._filled or 2 * len(self._words) < distinct
        return self._filled > 0 and (mostly or bool(self.unit))

    def kind(self, known: Sequence[str] = ()) -> Kind:
        """Classify the column, with ``known`` as in ``labels``. Reject a word among numbers."""
        if not self._filled:
            return Kind.EMPTY
        if not self.is_numeric:
            return kind_of_labels(self.name, Counter(filter(None, self.labels(known))))
        if self._words and (kind := kind_by_name(self.name)):
            return kind
        values = self.numbers()
        return kind_of_numbers(self.name, values[~np.isnan(values)])

    def numbers(self) -> np.ndarray:
        """Return float64 values, with NaN where missing. Reject any other non-finite cell."""
        values = parse_row(self.unitless, self.table.decimal)
        for position in np.flatnonzero(~np.isfinite(values)).tolist():
            if (cell := self.cells[position]) in self.na_cells:
                continue
            if np.isinf(values[position]):
                fault = "is not finite"
            elif is_number(self.unitless[position]):
                fault = f"does not use the file's decimal mark {self.table.decimal!r}"
            else:
                fault = f"is not a number{f' in {self.unit}' * bool(self.unit)}"
            raise CellError(f"{self.place(position)}: {str(cell)[:40]!r} {fault}")
        return values

    def labels(self, known: Sequence[str] = ()) -> list[str | None]:
        """Return the labels, with None where missing. ``north`` and ``North`` become one label.

        A cell among the ``known`` labels is never missing. Numeric codes keep their spelling,
        except that ``1.0`` becomes ``1`` unless the column has two codes of equal value.
        """
        spelling: dict[str, str] = {}
        labels: dict[Cell, str] = {}
        keeps_zeros = bool(equal_as_numbers(self._written_labels.values()))
        for cell in sorted(self._counts, key=lambda cell: (-self._counts[cell], str(cell))):
            if not (label := self._written_labels[cell]):
                continue
            if cell not in self.na_cells or self._is_label(cell):
                label = label if keeps_zeros or label in known else without_point_zero(label)
                labels[cell] = spelling.setdefault(label_key(label), label)
            elif cell in known:
                labels[cell] = label
        return [labels.get(cell) for cell in self.cells]

    def merged_spellings(self) -> dict[str, str]:
        """Map each label that was merged with another spelling to that spelling."""
        labels = dict(zip(self.cells, self.labels(), strict=True))
        pairs = {self._written_labels[cell]: new for cell, new in labels.items() if new}
        return {old: new for old, new in pairs.items() if new != old and new in pairs}

    def possible_levels(self) -> list[str]:
        """Return the words such as ``NA`` that count as missing here, but might be levels."""
        words = [] if self.is_numeric else [str(cell) for cell in self.na_cells]
        return sorted(w for w in words if not _NEVER_A_LEVEL.fullmatch(w) and not self._is_label(w))

    def place(self, position: int) -> str:
        """Describe the position of a cell, for a message."""
        return f"{self.table.path}: row {self.table.rows[position]}, column {self.name!r}"

    @cached_property
    def _filled(self) -> int:
        return len(self.cells) - sum(self._counts[cell] for cell in self.na_cells)

    @cached_property
    def _written_labels(self) -> dict[Cell, str]:
        return {cell: written_label(cell, self.table.decimal) for cell in self._counts}

    def _is_label(self, cell: Cell) -> bool:
        if cell == "-":
            return "+" in self._counts
        return str(cell).lower() in _MAYBE_LABELS and cell not in self.table.na_among_numbers


def _check_no_short_row(header: Row | None, body: list[Row]) -> None:
    """Reject a short row in a space-delimited file, because the empty cell cannot be located."""
    width = max(len(header.cells) if header else 0, len(body[0].cells))
    for row in body:
        if len(row.cells) < width:
            raise FormatError(
                f"row {row.number} has {len(row.cells)} cells, and not {width}; in a file "
                "delimited by spaces, write NA for a missing value, and put quotation marks "
                "around names with spaces"
            )


def _na_test(
    na_values: Sequence[str], body: list[Row], delimiter: str | None
) -> Callable[[Cell], bool]:
    """Build the test for the user's missing values. Numbers match by value: -999 is -999.0."""
    words = {word.casefold() for word in na_values}
    values = {numerals.parse_number(word, ".") for word in words} - {None}
    # The decimal mark is not known yet. Semicolons suggest a comma, unless a cell rules it out.
    marks = (numerals.decimal_marks(cell) for row in body for cell in row.cells)
    usual, other = (",", ".") if delimiter == ";" and ["."] not in marks else (".", ",")

    @cache
    def is_na(cell: Cell) -> bool:
        value = numerals.parse_number(cell, usual)
        value = numerals.parse_number(cell, other) if value is None else value
        return str(cell).casefold() in words or value in values

    return is_na


def label_key(label: str) -> str:
    """Return a key that is equal for all spellings of one label."""
    label = unicodedata.normalize("NFKC", label).removesuffix(".")
    return label if _CASE_MATTERS.fullmatch(label.casefold()) else label.casefold()


def written_label(cell: Cell, decimal: str) -> str:
    """Return the cell's text. In a numeric code, a decimal comma becomes a point."""
    if code_value(cell, decimal) is None:
        return as_label(cell)
    return str(cell).replace(decimal, ".") if isinstance(cell, str) else f"{cell:.15g}"


def code_value(cell: Cell, decimal: str = ".") -> float | None:
    """Return the value of a numeric code such as ``01`` or ``1.10``, or None for other labels."""
    return parse_number(cell, decimal) if _CODE.fullmatch(str(cell)) else None


def without_point_zero(label: str) -> str:
    return match[1] if (match := _WHOLE_FLOAT.fullmatch(label)) else label


def equal_as_numbers(labels: Iterable[str]) -> list[str]:
    """Return the first group of labels such as ``1.1`` and ``1.10``, or ``01`` and ``1``."""
    groups = defaultdict(set)
    for label in labels:
        if (value := code_value(label)) is not None:
            groups[value].add(without_point_zero(label))
    return next((sorted(group) for group in groups.values() if len(group) > 1), [])
