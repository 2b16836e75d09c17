"""Each file format's library is imported only when a file of that format is read or written."""

from importlib import import_module
from typing import Any

from deepadmm.io.errors import missing_package


def format_library(name: str, purpose: str) -> Any:
    """Import the package ``name``. If it is missing, the error says that ``purpose`` needs it."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise missing_package(name, purpose) from None
