"""A model as JSON: the names of known classes, and their arguments."""

from typing import Any, TypeVar

from torch import nn

from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer
from deepadmm.network import ADMMNet

Class = TypeVar("Class", bound=type[nn.Module])

MAX_ITERATIONS, MAX_LAYERS, MAX_UNTIED_UPDATES = 1_000_000, 100, 20_000

_OWN = {
    cls.__name__: cls
    for cls in (ADMMNet, ConvDictionary, DenseDictionary, Denoiser, Inpainter, JpegRestorer)
}
_known: dict[str, type[nn.Module]] = dict(_OWN)


def register(cls: Class) -> Class:
    """Let model files name this class. Use it as a decorator.

    If the class takes arguments, its ``config()`` returns them as a dictionary of JSON values and
    registered modules.
    """
    if _OWN.get(cls.__name__, cls) is not cls:
        raise ValueError(f"cannot register {cls.__name__}: deepadmm has a class of that name")
    _known[cls.__name__] = cls
    return cls


def describe(value: Any) -> Any:
    if isinstance(value, nn.Module):
        name, config = type(value).__name__, getattr(value, "config", dict)
        if _known.get(name) is not type(value):
            raise ValueError(f"cannot save a {name}: register its class with deepadmm.register")
        return {"class": name, "arguments": describe(config())}
    if isinstance(value, dict):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [describe(item) for item in value]
    return value


def build(value: Any) -> Any:
    """The inverse of ``describe``. It imports nothing, and calls only the known classes."""
    if isinstance(value, list):
        return [build(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() != {"class", "arguments"}:
        return {key: build(item) for key, item in value.items()}
    if value["class"] not in _known:
        raise ValueError(
            f"it names the unknown class {value['class']!r}. If that is your own, "
            "pass it to deepadmm.register before loading; a command takes --import for that"
        )
    if issubclass(_known[value["class"]], ADMMNet):
        _check_depth(value["arguments"])
    return _known[value["class"]](**build(value["arguments"]))


def _check_depth(arguments: dict[str, Any]) -> None:
    iterations, layers = arguments.get("iterations", 1), len(arguments.get("dictionaries", ()))
    staged = arguments.get("untied") or isinstance(arguments.get("relaxation"), list)
    most = MAX_UNTIED_UPDATES // max(layers, 1) if staged else MAX_ITERATIONS
    if layers > MAX_LAYERS or iterations > most:
        raise ValueError(
            f"it has {layers} layers and {iterations:,} iterations, "
            f"beyond the limits of {MAX_LAYERS} and {most:,}"
        )
