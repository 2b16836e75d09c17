"""Deciding which spellings of a category are the same level."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from deepadmm.io.tables.grid import as_label
from deepadmm.io.tables.numerals import Cell, parse_number

# Case matters for single or doubled letters: AA, Aa and aa are three genotypes.
_CASE_MATTERS = re.compile(r".|((.)\2)+")
_CODE = re.compile(r"-?\d{1,15}([.,]\d+)?")
# Programs write the code 1 as 1.0 when its column has missing values.
_WHOLE_FLOAT = re.compile(r"(-?(?:0|[1-9]\d*))\.0")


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


class LevelFinder:
    """Finds the fitted level that corresponds to a label in another table."""

    def __init__(self, levels: Sequence[str]) -> None:
        self._levels = set(levels)
        self._by_key = {label_key(without_point_zero(level)): level for level in levels}
        # Codes match by value, unless the fit had two levels of equal value.
        codes = [] if equal_as_numbers(levels) else levels
        values = {level: code_value(level) for level in codes}
        self._by_value = {
            level if value is None else f"{value:.15g}": level for level, value in values.items()
        }

    def by_spelling(self, label: str) -> str | None:
        if label in self._levels:
            return label
        return self._by_key.get(label_key(without_point_zero(label)))

    def by_value(self, value: float | None) -> str | None:
        """Match a code by value, because a spreadsheet saves ``01`` as ``1``."""
        return None if value is None else self._by_value.get(f"{value:.15g}")
