"""Errors that name the file and the cause, whichever library failed to read the file."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from deepadmm.io.atomic import PathLike

_SILENCED_LOGGERS = ("imagecodecs", "tifffile")


class FormatError(ValueError):
    """A file cannot be used for a known reason. ``reading`` adds the file's name to the message."""


def format_library(name: str, purpose: str, *, extra: str | None = None) -> Any:
    """Import a format's library. If it is missing, the error says that ``purpose`` needs it."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        wanted = name if extra is None else f"'deepadmm[{extra}]'"
        raise FormatError(f"{purpose} needs the package {name}: run pip install {wanted}") from None


def check_format_version(version: int, newest: int) -> None:
    """Reject a file that a later version of deepadmm wrote in a newer format."""
    if version > newest:
        raise FormatError(
            f"it has format version {version}, and this deepadmm reads up to {newest}. "
            "Upgrade deepadmm."
        )


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Silence the decoders, and convert their exceptions to a ``ValueError`` that names the file.

    An operating-system error that already names a file, and a ``MemoryError``, pass unchanged.
    """

    def drop(_: logging.LogRecord) -> bool:
        return False

    for name in _SILENCED_LOGGERS:
        logging.getLogger(name).addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FormatError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.filename):
            raise
        detail = str(error)[:200] or type(error).__name__
        raise ValueError(f"{path}: this {kind} is truncated or damaged ({detail})") from error
    finally:
        for name in _SILENCED_LOGGERS:
            logging.getLogger(name).removeFilter(drop)


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return a hint for an unknown name: the closest choice, or else the first few choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"did you mean {by_folded[nearest[0]]!r}?"
    return f"the names are {listing(by_folded.values())}"


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quote the first few names, and join them with commas."""
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:most]) + (", ..." if len(quoted) > most else "")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Prefix the message of any ``ValueError`` with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
