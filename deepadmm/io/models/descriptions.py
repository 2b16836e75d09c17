"""The JSON description of a model, which holds the names of known classes and their arguments."""

from typing import Any, TypeVar

import torch
from torch import nn

from deepadmm.baselines import ALISTA, FISTA, ISTA, LISTA
from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.imaging import MriReconstructor, Reconstructor
from deepadmm.imaging.models import CameraDenoiser, Denoiser, Inpainter, JpegRestorer
from deepadmm.io.models.custom_modules import difference, stored_arguments, undescribed_arguments
from deepadmm.io.models.measurements import is_own_measurement
from deepadmm.network import ADMMNet, TopKNet, UnrolledNetwork
from deepadmm.network.classifier import Classifier
from deepadmm.penalties import BUILT_IN
from deepadmm.recordings.model import WaveformModel
from deepadmm.utils.checks import positive_integer

Class = TypeVar("Class", bound=type[nn.Module])

MAX_ITERATIONS, MAX_LAYERS, MAX_UNTIED_UPDATES = 1_000_000, 100, 20_000
MAX_NESTING = 32
TOO_DEEP = f"its description is nested beyond the limit of {MAX_NESTING} levels"
# A plain network has five modules for each untied update. Nested networks multiply that count.
MAX_MODULES, MAX_NESTED_MODULES = 6 * MAX_UNTIED_UPDATES, 5_000

# Model files have always named these classes without a prefix.
_UNPREFIXED = ADMMNet, ConvDictionary, DenseDictionary, Denoiser, Inpainter, JpegRestorer
# The other built-in classes have a prefix, so that they cannot clash with a user's class.
_PREFIXED = CameraDenoiser, Classifier, MriReconstructor, Reconstructor, *BUILT_IN.values()
_PREFIXED += ISTA, FISTA, LISTA, ALISTA, TopKNet, WaveformModel
_NAMES: dict[type[nn.Module], str] = {cls: cls.__name__ for cls in _UNPREFIXED}
_NAMES |= {cls: f"deepadmm.{cls.__name__}" for cls in _PREFIXED}
_known = {name: cls for cls, name in _NAMES.items()}


def register(cls: Class) -> Class:
    """Allow model files to name this class. Use this function as a decorator.

    The class's ``config()`` must return its arguments, as a dictionary of JSON values and
    registered modules. It may omit a plain value that is stored as an attribute of the same name.
    """
    if cls not in _UNPREFIXED and _known.get(cls.__name__) in _UNPREFIXED:
        raise ValueError(f"cannot register {cls.__name__}: deepadmm has a class of that name")
    _known[cls.__name__] = cls
    return cls


def describe(value: Any) -> Any:
    if isinstance(value, nn.Module):
        name, config = _NAMES.get(type(value), type(value).__name__), getattr(value, "config", dict)
        if _known.get(name) is not type(value) and is_own_measurement(value):
            raise ValueError(f"cannot save a {name} inside a model: save it to a file of its own")
        if _known.get(name) is not type(value):
            raise ValueError(f"cannot save a {name}: register its class with deepadmm.register")
        arguments = describe(config()) if type(value) in _NAMES else _describe_arguments(value)
        return {"class": name, "arguments": arguments}
    if isinstance(value, dict):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [describe(item) for item in value]
    return value


def _describe_arguments(module: nn.Module) -> Any:
    """Describe the arguments of a user's module, and check that they rebuild it."""
    config = dict(getattr(module, "config", dict)())
    missing, described = undescribed_arguments(module, config), describe(config)
    stored = describe(stored_arguments(module, missing))
    for arguments in (described, stored | described) if stored else (described,):
        try:
            check_size(arguments)
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                rebuilt = type(module)(**build(arguments))
        except TypeError as error:
            cause = f"it cannot be built again ({error})"
            continue
        if (attribute := difference(module, rebuilt, missing)) is None:
            return arguments
        cause = f"it would be loaded with another value of {attribute}"
    raise ValueError(
        f"cannot save a {type(module).__name__}: {cause}. Give the class a method config() that "
        "returns all its arguments as a dictionary, and keep its tensors as parameters or buffers."
    )


def build(value: Any) -> Any:
    """Invert ``describe``. This imports nothing, and calls only the known classes."""
    if isinstance(value, list):
        return [build(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() != {"class", "arguments"}:
        return {key: build(item) for key, item in value.items()}
    if value["class"] not in _known:
        raise ValueError(
            f"it names the unknown class {value['class']!r}. If that class is yours, pass it to "
            "deepadmm.register before loading, or give its module to the command with --import"
        )
    return _known[value["class"]](**build(value["arguments"]))


def check_size(description: Any, tensors: int | None = None) -> None:
    """Refuse a description that would take too long to ``build``. The check takes linear time.

    ``tensors`` is the number of tensors in the file.
    """
    if _count_modules(description, MAX_NESTING, tensors) > MAX_MODULES:
        raise ValueError(f"it would be made of more than the limit of {MAX_MODULES:,} modules")


def check_depth(layers: int, iterations: int, *, staged: bool) -> None:
    """Refuse too large a network. ``staged`` is true if each iteration has its own modules."""
    most = MAX_UNTIED_UPDATES // max(layers, 1) if staged else MAX_ITERATIONS
    if layers > MAX_LAYERS or iterations > most:
        raise ValueError(
            f"the network has {layers} layers and {iterations:,} iterations, "
            f"beyond the limits of {MAX_LAYERS} and {most:,}"
        )


def _count_modules(value: Any, levels: int, tensors: int | None) -> int:
    """Estimate how many modules ``value`` builds. A shared module counts at each appearance."""
    if not isinstance(value, (list, dict)):
        return 0
    if not levels:
        raise ValueError(TOO_DEEP)
    if isinstance(value, list) or value.keys() != {"class", "arguments"}:
        items = value if isinstance(value, list) else value.values()
        return sum(_count_modules(item, levels - 1, tensors) for item in items)
    arguments = value["arguments"]
    if not _is_network(value):
        return 1 + _count_modules(arguments, levels, tensors)

    parts = {name: _count_modules(item, levels - 1, tensors) for name, item in arguments.items()}
    dictionaries, untied = arguments.get("dictionaries", ()), arguments.get("untied") or ()
    layers = len(dictionaries) if isinstance(dictionaries, list) else 1
    if isinstance(arguments.get("shrinkage"), dict):
        parts["shrinkage"] *= layers
    iterations = positive_integer("iterations", arguments.get("iterations", 10))
    scheduled = isinstance(arguments.get("relaxation"), list)
    # The learned baselines are untied by default, and LISTA also has matrices for each iteration.
    is_learned = issubclass(_known[value["class"]], (LISTA, ALISTA))
    is_staged = bool(untied or scheduled or is_learned)
    check_depth(layers, iterations, staged=is_staged)
    stages = iterations if is_staged else 1
    with_tensors = ["dictionary", "rho", "relaxation", "mu"]
    if not parts.get("shrinkage"):
        with_tensors.append("threshold")
    if tensors is not None and tensors < stages and any(name in untied for name in with_tensors):
        raise ValueError("its tensors do not match the model that it describes")
    count = stages * (1 + 3 * layers + sum(parts.values()))
    if count > MAX_NESTED_MODULES and _holds_network(arguments):
        raise ValueError(
            f"its networks within networks are beyond the limit of {MAX_NESTED_MODULES:,} modules"
        )
    return count


def _holds_network(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_network(value) or _holds_network(list(value.values()))
    return isinstance(value, list) and any(map(_holds_network, value))


def _is_network(value: dict[str, Any]) -> bool:
    return issubclass(_known.get(str(value.get("class")), nn.Module), UnrolledNetwork)
