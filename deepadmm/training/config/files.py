"""Finding and reading config files."""

import difflib
import math
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from deepadmm.io.models.descriptions import MAX_NESTING
from deepadmm.io.text import read_text

_MAX_VALUES = 100_000
_BUILT_IN = Path(str(files("deepadmm"))) / "configs"
_GREY_RUN, _OLD_GREY_RUN = "runs/denoise-v2", "runs/denoise-grey"


def find_config(name: str | Path, beside: Path = Path()) -> Path:
    """Return the file for a built-in config's name, or for a path relative to ``beside``."""
    # A clone has the built-in configs in configs/, so that prefix works from any folder.
    short = Path(name).name if Path(name).parent == Path("configs") else name
    for candidate in (beside / name, _BUILT_IN / short, _BUILT_IN / f"{short}.yaml"):
        if candidate.is_file():
            return candidate
    names = ", ".join(path.stem for path in built_in_configs())
    raise ValueError(f"there is no config {str(name)!r}. Give a path, or one of {names}")


def built_in_configs() -> list[Path]:
    """Return the files of the built-in configs, except those that only keep an old name working."""
    return sorted(path for path in _BUILT_IN.glob("*.yaml") if renamed_to(path) is None)


def renamed_to(path: Path) -> str | None:
    """Return the new name of a config that was renamed, or None for any other config."""
    return read_config(path).get("renamed_to")


def read_run_configs(path: Path) -> list[dict[str, Any]]:
    """Return the configs that ``--config path`` applies, in order.

    A renamed config applies the config of its new name, and then its own keys.
    """
    config = read_config(path)
    if name := config.pop("renamed_to", None):
        return [read_config(find_config(str(name), _BUILT_IN)), config]
    is_built_in = path.resolve().parent == _BUILT_IN.resolve()
    # Version 0.1 wrote the run of denoise-v2 to another folder.
    has_only_old_run = Path(_OLD_GREY_RUN).exists() and not Path(_GREY_RUN).exists()
    if is_built_in and has_only_old_run and config.get("model", {}).get("start_from") == _GREY_RUN:
        config["model"]["start_from"] = _OLD_GREY_RUN
    return [config]


def parse_yaml(text: str, source: str | Path) -> Any:
    """Parse YAML. Unlike PyYAML's own loader, this reads 1e-3 as a number."""
    try:
        _refuse_too_large(text, source)
        _refuse_repeats(yaml.compose(text, yaml.SafeLoader), source)
        return get_loader("yaml")(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML: {error}") from None


def _refuse_too_large(text: str, source: str | Path) -> None:
    """Count the values before aliases are expanded, since nested aliases grow exponentially."""
    sizes: dict[str | None, float] = {}
    opened: list[tuple[str | None, float]] = []
    count = 0.0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = math.inf  # An open collection must not contain itself.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_NESTING or count > _MAX_VALUES:
            raise ValueError(
                f"{source} is beyond the limits of {MAX_NESTING} levels and {_MAX_VALUES:,} values"
            )


def _refuse_repeats(node: yaml.Node | None, source: str | Path) -> None:
    """Raise on a repeated key. YAML would silently drop the first one's whole section."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _refuse_repeats(item, source)
    names = set()
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if str(key.value) in names:
            raise ValueError(f"{source}, line {key.start_mark.line + 1}: {key.value!r} is repeated")
        names.add(str(key.value))
        _refuse_repeats(value, source)


def read_config(path: Path) -> dict[str, Any]:
    config = parse_yaml(read_text(path), path)
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold keys and values")
    return config


def unknown_key(key: str, known: Iterable[str]) -> ValueError:
    """Return the error for ``key``, which suggests the most similar of the ``known`` keys."""

    def similarity(candidate: str) -> float:
        pairs = (key, candidate), (key.rpartition(".")[2], candidate.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return ValueError(
        f"unknown key {key!r}. The nearest valid one is {max(known, key=similarity)!r}."
    )
