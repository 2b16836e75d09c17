"""Parsing numbers with decimal commas, grouped thousands and typographic signs."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from deepadmm.io.errors import FormatError

# A workbook's numeric cells are already floats.
Cell = str | float

_SIGNS = str.maketrans("−–－＋．，’\xa0\u202f\u2009", "---+.,'   ")
_MISSING = re.compile(
    r"|[-–—−]+|[.?…]+|[<(\[]?(n[./]?a\.?|-?nan|nat|null|none|nil|missing|blank|empty)[>)\]]?"
    r"|#n/a|#na|#nv|#null!|\\n|no data|not (available|applicable|recorded|measured)"
)
_WITH_UNIT = re.compile(
    r"(?P<sign>[-+−]?)(?P<before>[$€£¥]?) ?(?P<number>[-+−]?[\d.,'][\d.,' ]*?)"
    r"(?P<after>\s?[%$€£¥]|\s?°[CF]?|\s[^\W\d][^\s\d]{0,7})?"
)
_QUANTITY = re.compile(r"[-+(<>~≈$€£¥ ]*\d[\d.,' ]*(\)|[%$€£¥]| [^\d]+)?")
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUPING = {".": ", '", ",": ". '"}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, grouping in _GROUPING.items()
}


def parse_number(cell: Cell, decimal: str) -> float | None:
    """Parse a cell with the decimal mark ``"."`` or ``","``. Return None if it is not a number."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell.translate(_SIGNS).removeprefix("'").lower()
    if _SPELLINGS[decimal].fullmatch(text):
        return float(re.sub(f"[{_GROUPING[decimal]}]", "", text).replace(",", "."))
    if text.lstrip("+-") in ("nan", "inf", "infinity") and text[1] not in "+-":
        return float(text)
    return _TRUTH.get(text)


def is_number(cell: Cell) -> bool:
    """Return True if the cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_marks(cell: Cell) -> list[str]:
    """Return the decimal marks with which the cell is a number."""
    return [mark for mark in ".," if parse_number(cell, mark) is not None]


def is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(str(cell).lower()))


def is_text(cell: Cell) -> bool:
    return not is_number(cell) and not is_missing(cell)


def is_word(cell: Cell) -> bool:
    """Return True for text, unless it is a quantity such as ``3 kg``."""
    return is_text(cell) and not _QUANTITY.fullmatch(str(cell))


def split_unit(text: str) -> tuple[str, str]:
    """Split ``5 %`` or ``$5`` into its number and its unit. Other text gives two empty strings."""
    parts = _WITH_UNIT.fullmatch(text)
    if not parts or not is_number(number := parts["sign"] + parts["number"]):
        return "", ""
    return number, parts["before"] + (parts["after"] or "").strip()


def parse_row(cells: Sequence[Cell], decimal: str) -> np.ndarray:
    """Convert cells to float64, with NaN for each that is not a number."""
    with suppress(ValueError, TypeError):
        text = "\n".join(cells)  # type: ignore[arg-type]
        # NumPy converts plain numbers quickly, but it would read 1_2 as twelve.
        if "_" not in text and (decimal == "." or "." not in text):
            plain = cells if decimal == "." else [str(cell).replace(",", ".") for cell in cells]
            return np.array(plain, dtype=np.float64)
    values = (parse_number(cell, decimal) for cell in cells)
    return np.array([math.nan if value is None else value for value in values])


def find_decimal_mark(cells: Iterable[tuple[int, Cell]], delimiter: str | None) -> str:
    """Determine a file's decimal mark from its ``(row number, cell)`` pairs.

    The first unambiguous number decides. If all are ambiguous, like ``1,234``, the mark is a comma
    in a file with semicolons, and a point otherwise. A number with the other mark is then rejected.
    """
    ambiguous: dict[str, tuple[int, str]] = {}
    for number, cell in cells:
        if not isinstance(cell, str) or not ("." in cell or "," in cell):
            continue
        if len(marks := decimal_marks(cell)) == 1:
            return marks[0]
        if marks:
            ambiguous.setdefault("," if "," in cell else ".", (number, cell))
    usual, unusual = (",", ".") if delimiter == ";" else (".", ",")
    if unusual in ambiguous:
        number, cell = ambiguous[unusual]
        raise FormatError(
            f"row {number}: the {unusual!r} in {cell!r} may mark decimals or thousands; save the "
            "file without thousands separators, or with another number of decimals"
        )
    return usual
