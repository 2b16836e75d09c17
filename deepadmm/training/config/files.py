"""Finding and reading config files, and naming their mistakes."""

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

_MOST_VALUES = 100_000


def find_config(name: str | Path, beside: Path = Path()) -> Path:
    """A path (relative ones start from ``beside``), or the name of a config that ships."""
    shipped = Path(str(files("deepadmm"))) / "configs"
    # A clone has them in configs/, and that spelling works from any folder.
    short = Path(name).name if Path(name).parent == Path("configs") else name
    for candidate in (beside / name, shipped / short, shipped / f"{short}.yaml"):
        if candidate.is_file():
            return candidate
    names = ", ".join(sorted(path.stem for path in shipped.glob("*.yaml")))
    raise ValueError(f"no config {str(name)!r}: give a path, or one of {names}")


def parse_yaml(text: str, source: str | Path) -> Any:
    """Unlike PyYAML's own loader, this reads 1e-3 as a number."""
    try:
        _refuse_too_large(text, source)
        _refuse_repeats(yaml.compose(text, yaml.SafeLoader), source, set())
        return get_loader("yaml")(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML: {error}") from None


def _refuse_too_large(text: str, source: str | Path) -> None:
    """Aliases of aliases grow exponentially, so they are counted before anything expands them."""
    sizes: dict[str | None, float] = {}
    opened: list[tuple[str | None, float]] = []
    count = 0.0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = math.inf  # until it closes: it must not hold itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_NESTING or count > _MOST_VALUES:
            raise ValueError(
                f"{source} is beyond the limits of {MAX_NESTING} levels and {_MOST_VALUES:,} values"
            )


def _refuse_repeats(node: yaml.Node | None, source: str | Path, visited: set[int]) -> None:
    """YAML would keep the last of two equal keys, and drop the other's whole section."""
    if not isinstance(node, yaml.CollectionNode) or id(node) in visited:
        return
    visited.add(id(node))
    children, names = node.value, set()
    if isinstance(node, yaml.MappingNode):
        children = [value for _, value in node.value]
        for key, _ in node.value:
            if str(key.value) in names:
                raise ValueError(
                    f"{source}, line {key.start_mark.line + 1}: {key.value!r} is repeated"
                )
            names.add(str(key.value))
    for child in children:
        _refuse_repeats(child, source, visited)


def read_config(path: Path) -> dict[str, Any]:
    config = parse_yaml(read_text(path), path)
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold keys and values")
    return config


def unknown_key(key: str, known: Iterable[str]) -> ValueError:
    """The error for ``key``, with the nearest of the dotted ``known`` keys."""

    def likeness(candidate: str) -> float:
        pairs = (key, candidate), (key.rpartition(".")[2], candidate.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return ValueError(
        f"unknown key {key!r}. The nearest valid one is {max(known, key=likeness)!r}."
    )
