"""One error for a file that cannot be read, whichever library stumbled on it."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from deepadmm.io.atomic import PathLike

_TALKATIVE_LOGGERS = ("imagecodecs", "tifffile")


class Refusal(ValueError):
    """A cause that we can name. ``reading`` puts the file's name in front of it."""


def missing_package(name: str, purpose: str) -> Refusal:
    """The error for a format whose library is not installed."""
    return Refusal(f"{purpose} needs the package {name}: run pip install {name}")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Silence the decoders, and turn their many exception types into one ``ValueError``.

    Errors of the system, such as a missing file, already name the file and pass unchanged.
    """

    def drop(_: logging.LogRecord) -> bool:
        return False

    for name in _TALKATIVE_LOGGERS:
        logging.getLogger(name).addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Refusal as refusal:
        raise ValueError(f"{path}: {refusal}") from None
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.filename):
            raise
        if "imagecodecs" in str(error) and find_spec("imagecodecs") is None:  # from tifffile
            missing = missing_package("imagecodecs", f"this {kind}'s compression")
            raise ValueError(f"{path}: {missing}") from error
        detail = str(error)[:200] or type(error).__name__
        raise ValueError(f"{path}: this {kind} is truncated or damaged ({detail})") from error
    finally:
        for name in _TALKATIVE_LOGGERS:
            logging.getLogger(name).removeFilter(drop)


def suggest(name: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or the first few."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"did you mean {by_folded[nearest[0]]!r}?"
    return f"the names are {listing(by_folded.values())}"


def listing(names: Iterable[str], most: int = 8) -> str:
    """The first few names, quoted."""
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:most]) + (", ..." if len(quoted) > most else "")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of a ``ValueError``."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
