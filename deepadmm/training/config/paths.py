"""The relative paths in a run's config, and the base directory ("home") that they start from.

Paths stay relative, so that a project can be moved. The config's first line records the home.
"""

import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml

from deepadmm.data.degradations.physics import is_npy
from deepadmm.data.sources import photographs
from deepadmm.io.models.saved import PRETRAINED, VERSIONED_NAMES
from deepadmm.io.text import read_text
from deepadmm.training.config.files import read_config

CONFIG = "config.yaml"
_HEADING = "# Relative paths start from "
_LAYERS, _PHYSICS = "model.network.layers", "data.degradation.physics"
# These keys may hold a path. Each is listed with its values that are names and not paths.
_KEYS: dict[str, Collection[str]] = {
    "data.source": (*photographs.SOURCES, "synthetic"),
    "data.codes": (),
    "data.labels": (),
    "data.weights": (),
    "data.degradation.file": (),
    "data.degradation.coils": (),
    _PHYSICS: (),
    "model.start_from": (*PRETRAINED, *VERSIONED_NAMES),
    _LAYERS: ("random", "smooth", "planted"),
}


def recorded_from(home: Path, config: str) -> str:
    """Return the text of config.yaml, with paths relative to ``home`` and not to the cwd."""
    if home != Path.cwd():
        values = yaml.safe_load(config)
        for key, section, name in _paths(values):
            path = Path(section[name]).absolute()
            text = str(path.relative_to(home) if path.is_relative_to(home) else path)
            section[name] = f"./{text}" if text in _KEYS[key] else text
        config = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
    return f"{_HEADING}{json.dumps(str(home))}\n{config}"


def find_home(file: Path) -> tuple[Path, list[str]]:
    """Return a config's home, and the overrides that make its paths work from the cwd.

    If the files have left the recorded home, look in the cwd and in the run's parent folders.
    """
    config = read_config(file)
    paths = [entry for entry in _paths(config) if not Path(entry[1][entry[2]]).is_absolute()]
    recorded = re.match(rf'{_HEADING}("(?:[^"\\]|\\["\\u])*")', read_text(file))
    homes = [Path(json.loads(recorded[1]))] if recorded else []
    home = max(
        [*homes, Path.cwd(), *file.resolve().parents],
        key=lambda home: sum((home / section[name]).exists() for _, section, name in paths),
    )
    if home == Path.cwd():
        return home, []
    for _, section, name in paths:
        section[name] = str(home / section[name])
    values = {key: _at(config, key) for key, _, _ in paths}
    return home, [
        f"--{key}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for key, value in values.items()
    ]


def read_from_here(file: Path) -> dict[str, Any]:
    """Return a run's config as plain values, with paths that work from the working directory."""
    config, (home, _) = read_config(file), find_home(file)
    for _, section, name in _paths(config):
        section[name] = str(home / section[name])
    return config


def _paths(config: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Yield each path's dotted key, the mapping or list that holds it, and its index there."""
    for key, words in _KEYS.items():
        (parent, _, last), value = key.rpartition("."), _at(config, key)
        places: list[tuple[Any, Any]] = [] if value is None else [(_at(config, parent), last)]
        if key == _LAYERS and isinstance(value, list):
            places = [(layer, "init") for layer in value if _at(layer, "init")]
        elif isinstance(value, list):
            places = [(value, index) for index in range(len(value))]
        elif key == _PHYSICS and isinstance(arguments := _at(value, "init_args"), dict):
            places = [(arguments, name) for name in arguments if is_npy(arguments[name])]
        for section, name in places:
            if isinstance(section[name], str) and section[name] not in words:
                yield key, section, name


def _at(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name) if isinstance(config, dict) else None
    return config
