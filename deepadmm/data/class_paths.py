"""Building the objects that a config names by ``class_path`` and ``init_args``."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NotRequired, TypedDict


class ClassSpec(TypedDict):
    class_path: str
    init_args: NotRequired[dict[str, Any]]


def import_class(key: str, path: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{key}: cannot import {path!r}: {error}. Is it on PYTHONPATH?") from None


def instantiate(key: str, spec: Mapping[str, Any], base: type = object) -> Any:
    """Build the subclass of ``base`` that ``spec`` names. Messages name the config's ``key``."""
    path, arguments = spec.get("class_path"), spec.get("init_args") or {}
    is_valid = isinstance(path, str) and isinstance(arguments, dict)
    if not is_valid or spec.keys() - {"class_path", "init_args"}:
        raise ValueError(f"{key} takes a class_path and its init_args, got {spec}")
    kind = import_class(key, str(path))
    if base is not object and not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(f"{key}: {path} is not a subclass of deepadmm.data.{base.__name__}")
    try:
        return kind(**arguments)
    except (TypeError, AttributeError, AssertionError, RuntimeError) as error:
        raise ValueError(f"{key}: {path} cannot be built from its init_args: {error}") from error
