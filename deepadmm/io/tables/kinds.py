"""Classifying a column as numbers, categories, or something that a model should not use."""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum

import numpy as np

MAX_LEVELS = 100
ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|unnamed: 0)|.*[a-z]I[Dd]")

_COUNTER_NAME = re.compile(
    r"(?i)#|\.\.\.1|row[ _.]?(names?|num|number|no\.?)?|index|idx|level_0|obs(ervation)?|n[or°]\.?"
    r"|key|id[ _.-].*|(case|record|sample|serial)[ _.]?(number|num|n[or]\.?|#|code)?"
)
# Columns with these names are identifiers even if their values repeat.
_PERSON_NAME = re.compile(r"(?i)identifier|(subject|patient|participant)[ _.]?(number|n[or]\.?)?")
# Columns with these names are real variables even if they just count 1, 2, 3, as in an experiment.
_VARIABLE_NAME = re.compile(
    r"(?i)(.*[ _.])?(t|time|trend|(second|minute|hour|day|week|month|quarter|year)s?|period|age"
    r"|dose|trial|depth|distance|temp(erature)?|conc(entration)?|count)([ _.(].*)?|(?-i:n[A-Z_].*)"
)
_DATE_NAME = re.compile(r"(?i)date|datum|date[ _.]?time|time[ _.]?stamp")
_NOTES_NAME = re.compile(r"(?i)(notes?|comments?|remarks?|description)")
# Any other ending, as in "marzo", needs a full year, so that "Market 2" is not a date.
_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(r?uary?|ch|il|[eity]|ust|t?ember|ober|[a-z]*(?=.*\d{4}))?\.?"
)
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]\d\d:?\d\d))?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d\d(\d\d)?|\d{4}年\d\d?月(\d\d?日)?"
    r"|(1[6-9]|2[01])\d\d([-/m](0?[1-9]|1[0-2])|[- :]?q[1-4]|-?w\d\d)|(\d\d?/|q[1-4][- /])\d{4}"
    rf"|(\d\d?(st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?(\d\d?(st|nd|rd|th)?,?[- /])?\d\d?(\d\d)?"
    rf"|(\d\d?|\d{{4}})[- ]{_MONTH}"
)
_DATE = re.compile(
    rf"(?i)((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({_DAY})([ t,]+{_TIME})?|{_TIME}"
)
_MAX_WORDS_PER_LABEL = 5
_MIN_ROW_NUMBERS = 10


class Kind(Enum):
    """What a column holds. Each value is the description that messages use."""

    NUMBERS = "numbers"
    CATEGORIES = "categories"
    ROW_NUMBERS = "row numbers"
    IDENTIFIERS = "identifiers"
    DATES = "dates or times"
    FREE_TEXT = "free text"
    MANY_LABELS = "too many different labels"
    ONE_LABEL = "the same label throughout"
    EMPTY = "no values"


def kind_of_numbers(name: str, values: np.ndarray) -> Kind:
    """Classify a numeric column by its name and its non-missing values."""
    if not name or _DATE_NAME.fullmatch(name):
        return Kind.DATES if name else Kind.ROW_NUMBERS
    if (values % 1).any():
        return Kind.NUMBERS
    counts_up = values[0] in (0, 1) and (np.diff(values) == 1).all()
    if counts_up and len(values) >= _MIN_ROW_NUMBERS and not _VARIABLE_NAME.fullmatch(name):
        return Kind.ROW_NUMBERS
    if ID_NAME.fullmatch(name) or (_PERSON_NAME.fullmatch(name) and len(np.unique(values)) > 2):
        return Kind.IDENTIFIERS
    if _COUNTER_NAME.fullmatch(name) and len(np.unique(values)) == len(values):
        return Kind.IDENTIFIERS
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    is_day = (year > 1800) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return Kind.DATES if is_day.all() else Kind.NUMBERS


def kind_of_labels(name: str, counts: Counter[str]) -> Kind:
    """Classify a text column by its name and the count of each label."""
    total = counts.total()
    if are_dates(counts):
        return Kind.DATES
    is_prose = sum(len(label.split()) for label in counts) > _MAX_WORDS_PER_LABEL * len(counts)
    singletons = sum(count == 1 for count in counts.values())
    if is_prose and 2 * singletons > len(counts):
        return Kind.FREE_TEXT
    if (named := kind_by_name(name)) or len(counts) == total:
        return named or Kind.IDENTIFIERS
    if len(counts) > min(MAX_LEVELS, 0.6 * total):
        return Kind.MANY_LABELS
    return Kind.CATEGORIES if len(counts) > 1 else Kind.ONE_LABEL


def are_dates(labels: Iterable[str]) -> bool:
    """Return True if most of these distinct labels are dates or times of day."""
    matches = [bool(_DATE.fullmatch(label)) for label in labels]
    return 2 * sum(matches) > len(matches)


def kind_by_name(name: str) -> Kind | None:
    """Classify a column whose name alone shows that it is not a variable, or return None."""
    if not name or ID_NAME.fullmatch(name):
        return Kind.IDENTIFIERS
    if _DATE_NAME.fullmatch(name):
        return Kind.DATES
    return Kind.FREE_TEXT if _NOTES_NAME.fullmatch(name) else None
