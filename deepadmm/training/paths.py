"""The relative paths of a run's config, and the directory that they start from: its home.

They stay relative, so that a project can move, and the config's first line records the home.
"""

import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml

from deepadmm.data import photographs
from deepadmm.io.models.saved import PRETRAINED
from deepadmm.io.text import read_text
from deepadmm.training.configs import read_config

_HEADING = "# Relative paths start from "
_LAYERS = "model.network.layers"
# Each key that may hold a path, with the words that it takes for something else.
_KEYS: dict[str, Collection[str]] = {
    "data.source": (*photographs.SOURCES, "synthetic"),
    "data.codes": (),
    "data.labels": (),
    "data.degradation.file": (),
    "model.start_from": PRETRAINED,
    _LAYERS: ("random", "planted"),
}


def recorded_from(home: Path, config: str) -> str:
    """The text for a run's folder, from a config whose paths start from the working directory."""
    if home != Path.cwd():
        values = yaml.safe_load(config)
        for key, section, name in _paths(values):
            path = Path(section[name]).absolute()
            text = str(path.relative_to(home) if path.is_relative_to(home) else path)
            section[name] = f"./{text}" if text in _KEYS[key] else text
        config = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
    return f"{_HEADING}{json.dumps(str(home))}\n{config}"


def find_home(file: Path) -> tuple[Path, list[str]]:
    """The home of a run's config, and the overrides that make its paths work from here.

    If the recorded home has lost the files, they are sought here and above the run's folder.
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
    overrides = {}
    for key, section, name in paths:
        overrides[key] = section[name] = str(home / section[name])
    if _LAYERS in overrides:
        overrides[_LAYERS] = json.dumps(config["model"]["network"]["layers"], ensure_ascii=False)
    return home, [f"--{key}={value}" for key, value in overrides.items()]


def _paths(config: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each path's key, with the mapping that holds it and its name there."""
    for key, words in _KEYS.items():
        *parents, name = (f"{key}.init" if key == _LAYERS else key).split(".")
        found: Any = config
        for parent in parents:
            found = found.get(parent) if isinstance(found, dict) else None
        for section in found if isinstance(found, list) else [found]:
            value = section.get(name) if isinstance(section, dict) else None
            if isinstance(value, str) and value not in words:
                yield key, section, name
