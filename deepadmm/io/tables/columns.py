"""A table whose columns hold anything: numbers, categories, dates or text, with gaps.

A column is only interpreted on request, so one that is not used cannot be refused.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase
from functools import cache, cached_property

import numpy as np

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import Refusal, reading
from deepadmm.io.tables.cells import Row, read_sheet
from deepadmm.io.tables.grid import align, as_label, check_names, check_no_summary, find_id
from deepadmm.io.tables.headers import split_header, split_notes
from deepadmm.io.tables.kinds import Kind, are_dates, kind_by_name, kind_of_labels, kind_of_numbers
from deepadmm.io.tables.levels import equal_as_numbers, label_key, without_point_zero, written_label
from deepadmm.io.tables.numerals import (
    Cell,
    find_decimal_mark,
    is_missing,
    is_number,
    parse_number,
    parse_row,
    split_unit,
)

# Among labels these are often real ones, unless the table's numbers use them for their gaps.
_MAYBE_LABELS = {"none", "nil", "nat"}
# Signs for a missing value that have no letter, or that only a program writes.
_NEVER_A_LEVEL = re.compile(r"[\W_]*|[#<\\].*|-?(NaN|nan)|NaT")
_FEW_LABELS = 12


class BadCell(ValueError):
    """A cell that is no number, in a column that must hold them."""


class Table:
    """The ``columns`` of a file by name, and its ``rows`` as an editor numbers them.

    ``gaps`` are more spellings of a missing value. ``id_name`` is the column that plainly names
    the rows, or None, and ``notes`` are the numbers of the rows under the table that were skipped.
    ``categorical`` holds the names or patterns of columns whose numbers are known to be codes.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        id_column: str | None = None,
        gaps: Iterable[str] = (),
        categorical: Sequence[str] = (),
    ) -> None:
        self.path, sheet = path, read_sheet(path)
        with reading(path, "table"):
            header, body = split_header(sheet.rows, required=True)
            body, notes = split_notes(body)
            if sheet.delimiter == " ":
                _check_no_short_row(header, body)
            names, body = align(header, body)
            position = find_id(names, body, id_column, headed=True)
            check_names(
                [name or "row names" * (i in (0, position)) for i, name in enumerate(names)]
            )
            check_no_summary(body, position or 0)
            self.id_name = None if position is None else names[position]
            self.rows, self.notes = [row.number for row in body], [row.number for row in notes]
            is_gap = _gap_test(gaps)
            cells = zip(*(row.cells for row in body), strict=True)
            self.columns = {
                name: Column(self, name, column, is_gap)
                for name, column in zip(names, cells, strict=True)
            }
            numeric = [c for c in self.columns.values() if c.name != self.id_name and c.is_numeric]
            # Versions such as 1.10 keep their point in a file of decimal commas, so they come last.
            numeric.sort(
                key=lambda c: any(c.name == p or fnmatchcase(c.name, p) for p in categorical)
            )
            self.decimal = find_decimal_mark(
                (pair for c in numeric for pair in zip(self.rows, c.numerals, strict=True)),
                sheet.delimiter,
            )
        self.gaps_among_numbers = {gap for column in numeric for gap in column.gaps}


class Column:
    """The cells under one name."""

    def __init__(
        self, table: Table, name: str, cells: Sequence[Cell], is_gap: Callable[[Cell], bool] | None
    ) -> None:
        self.table, self.name, self.written = table, name, cells
        self.cells = ["" if is_gap(cell) else cell for cell in cells] if is_gap else cells
        self._counts = Counter(self.cells)
        # Most columns are plain numbers, which need no closer look.
        distinct = list(self._counts)
        odd = [distinct[i] for i in np.flatnonzero(np.isnan(parse_row(distinct, ".")))]
        self.gaps = {cell for cell in odd if is_missing(cell)}
        self._words = [str(cell) for cell in odd if cell not in self.gaps and not is_number(cell)]

    @cached_property
    def unit(self) -> str:
        """What most values carry beside their number, such as ``%``; usually nothing."""
        units: Counter[str] = Counter()
        for word in self._words:
            units[split_unit(word)[1]] += self._counts[word]
        unit, count = units.most_common(1)[0] if units else ("", 0)
        # "1 day" and "2 days" are labels, and "3 kg" among hundreds in grams is a mistake.
        are_labels = len(units.keys() - {""}) > 1 and len(self._counts) <= _FEW_LABELS
        if not unit or 2 * count <= self._filled or are_labels or are_dates(self._words):
            return ""
        return unit

    @cached_property
    def numerals(self) -> Sequence[Cell]:
        """The cells without the unit."""
        if not self.unit:
            return self.cells
        parts = (split_unit(str(cell)) for cell in self.cells)
        return [number if unit == self.unit else "" for number, unit in parts]

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most of the values, or most of the different ones, are numbers."""
        words = sum(self._counts[word] for word in self._words)
        different = len(self._counts) - len(self.gaps)
        mostly = 2 * words <= self._filled or 2 * len(self._words) < different
        return self._filled > 0 and (mostly or bool(self.unit))

    def kind(self, known: Sequence[str] = ()) -> Kind:
        """What it holds, with ``known`` as in ``labels``. A word among numbers is refused."""
        if not self._filled:
            return Kind.EMPTY
        if not self.is_numeric:
            return kind_of_labels(self.name, Counter(filter(None, self.labels(known))))
        if self._words and (kind := kind_by_name(self.name)):
            return kind
        values = self.numbers()
        return kind_of_numbers(self.name, values[~np.isnan(values)])

    def numbers(self) -> np.ndarray:
        """float64, with NaN for each gap. Any other cell that is no finite number is refused."""
        values = parse_row(self.numerals, self.table.decimal)
        for position in np.flatnonzero(~np.isfinite(values)).tolist():
            if (cell := self.cells[position]) in self.gaps:
                continue
            if np.isinf(values[position]):
                fault = "is not finite"
            elif is_number(self.numerals[position]):
                fault = f"does not use the file's decimal mark {self.table.decimal!r}"
            else:
                fault = f"is not a number{f' in {self.unit}' * bool(self.unit)}"
            raise BadCell(f"{self.place(position)}: {str(cell)[:40]!r} {fault}")
        return values

    def labels(self, known: Sequence[str] = ()) -> list[str | None]:
        """The cells as text, with None for each gap. ``north`` and ``North`` get one spelling.

        A cell among the ``known`` labels is never a gap. Numeric codes stay as they are written,
        except that ``1.0`` is ``1`` in a column where nothing else depends on the spelling.
        """
        spelling: dict[str, str] = {}
        labels: dict[Cell, str] = {}
        keeps_zeros = bool(equal_as_numbers(self._written_labels.values()))
        for cell in sorted(self._counts, key=lambda cell: (-self._counts[cell], str(cell))):
            if not (label := self._written_labels[cell]):
                continue
            if cell not in self.gaps or self._is_label(cell):
                label = label if keeps_zeros or label in known else without_point_zero(label)
                labels[cell] = spelling.setdefault(label_key(label), label)
            elif cell in known:
                labels[cell] = label
        return [labels.get(cell) for cell in self.cells]

    def respelt(self) -> dict[str, str]:
        """The labels that were taken for another, from which they differ only in form."""
        labels = dict(zip(self.cells, self.labels(), strict=True))
        pairs = {self._written_labels[cell]: new for cell, new in labels.items() if new}
        return {old: new for old, new in pairs.items() if new != old and new in pairs}

    def possible_levels(self) -> list[str]:
        """The words such as ``NA`` that count as missing, and might be levels of these labels."""
        words = [] if self.is_numeric else [str(gap) for gap in self.gaps]
        return sorted(w for w in words if not _NEVER_A_LEVEL.fullmatch(w) and not self._is_label(w))

    def names(self) -> list[str]:
        """The cells exactly as written, to name the rows by."""
        return [as_label(cell) for cell in self.written]

    def place(self, position: int) -> str:
        """How a message names one cell."""
        return f"{self.table.path}: row {self.table.rows[position]}, column {self.name!r}"

    @cached_property
    def _filled(self) -> int:
        return len(self.cells) - sum(self._counts[gap] for gap in self.gaps)

    @cached_property
    def _written_labels(self) -> dict[Cell, str]:
        return {cell: written_label(cell, self.table.decimal) for cell in self._counts}

    def _is_label(self, gap: Cell) -> bool:
        if gap == "-":
            return "+" in self._counts
        return str(gap).lower() in _MAYBE_LABELS and gap not in self.table.gaps_among_numbers


def _check_no_short_row(header: Row | None, body: list[Row]) -> None:
    """Between spaces, nothing shows which cell is the empty one."""
    width = max(len(header.cells) if header else 0, len(body[0].cells))
    for row in body:
        if len(row.cells) < width:
            raise Refusal(
                f"row {row.number} has {len(row.cells)} cells, and not {width}; between spaces, "
                "write NA for a missing value, and put a name that has a space in quotation marks"
            )


def _gap_test(gaps: Iterable[str]) -> Callable[[Cell], bool] | None:
    """A number stands for itself under any spelling: -999 is also -999.0."""
    words = {gap.casefold() for gap in gaps}
    values = {parse_number(word, ".") for word in words} - {None}

    @cache
    def is_gap(cell: Cell) -> bool:
        value = parse_number(cell, ".")
        value = parse_number(cell, ",") if value is None else value
        return str(cell).casefold() in words or value in values

    return is_gap if words else None
