"""Overrides of the data keys that hold a ``class_path``, which the parser cannot merge itself."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from deepadmm.training.config.files import parse_yaml

_KEYS = "data.source", "data.degradation"


def merge_class_overrides(words: Iterable[str]) -> Iterator[str]:
    """Rewrite ``--KEY.init_args.NAME=VALUE`` as the whole of KEY, with that argument changed.

    Any other new value replaces a class as a whole, so the class is cleared first.
    """
    specs: dict[str, dict[str, Any]] = {}
    for word in words:
        flag, _, text = word.partition("=")
        for key in _KEYS:
            if flag.startswith((f"--{key}.init_args", f"--{key}.class_path")):
                value = _changed(specs.get(key), flag, text)
                word = f"--{key}={json.dumps(value, default=str)}"
            else:
                value = _value_of(key, flag, text)
            if value is not None and key in specs:
                del specs[key]
                yield f"--{key}=null"
            if isinstance(value, dict) and "class_path" in value:
                specs[key] = value
        yield word


def _changed(spec: dict[str, Any] | None, flag: str, text: str) -> dict[str, Any]:
    if flag.endswith(".class_path"):
        return {"class_path": text}
    name, value = flag.partition(".init_args.")[2], parse_yaml(text, flag)
    changes = {name: value} if name else value
    if spec is None or not isinstance(changes, dict):
        raise ValueError(f"{flag} needs a class_path before it, and the name of an argument")
    return spec | {"init_args": (spec.get("init_args") or {}) | changes}


def _value_of(key: str, flag: str, text: str) -> Any:
    """Return what one argument sets at or below ``key``, or None if it leaves ``key`` alone."""
    if f"{flag}.".startswith(f"--{key}."):
        return parse_yaml(text, flag) if text.startswith("{") else text
    if flag not in ("--config", "--data") or not text.startswith("{"):
        return None
    data = parse_yaml(text, flag)
    data = data.get("data") if flag == "--config" else data
    return data.get(key.removeprefix("data.")) if isinstance(data, dict) else None
