"""Finding the arguments of a user's module, and checking that they rebuild it.

A file holds a module's arguments and its ``state_dict``. Any other value that the constructor
stored, such as a count or a function, would be loaded with its default.
"""

import dis
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_MODULE_INTERNALS = frozenset(vars(nn.Module()))
_MAX_DEPTH = 6


def undescribed_arguments(module: nn.Module, config: dict[str, Any]) -> list[inspect.Parameter]:
    """Return the constructor's parameters that ``config`` leaves out."""
    constructor = type(module).__init__
    if constructor is nn.Module.__init__:
        return []
    _, *parameters = inspect.signature(constructor).parameters.values()
    return [parameter for parameter in parameters if parameter.name not in config]


def stored_arguments(module: nn.Module, parameters: list[inspect.Parameter]) -> dict[str, Any]:
    """Return the plain values that ``module`` stores under the names of these parameters."""
    attributes = vars(module)
    return {
        parameter.name: attributes[name]
        for parameter in parameters
        for name in (f"_{parameter.name}", parameter.name)
        if name in attributes
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and _is_plain(attributes[name])
    }


def difference(
    module: nn.Module, rebuilt: nn.Module, parameters: list[inspect.Parameter]
) -> str | None:
    """Name the first attribute that differs and that the ``state_dict`` would not restore."""
    names = {prefix + parameter.name for parameter in parameters for prefix in ("", "_")}
    ours, theirs = dict(_settings(module, names)), dict(_settings(rebuilt, names))
    return next((n for n in theirs if n not in ours or not _same(ours[n], theirs[n])), None)


def _settings(root: nn.Module, arguments: set[str]) -> Iterator[tuple[str, Any]]:
    saved = root.state_dict().keys()
    for path, module in root.named_modules():
        prefix = f"{path}." if path else ""
        yield path, type(module)
        if type(module).__module__.startswith("deepadmm."):
            continue
        buffers = module.named_buffers(prefix=path, recurse=False)
        yield from ((name, values) for name, values in buffers if name not in saved)
        # An attribute that changes at run time, such as a counter or a cache, is not a setting.
        changing = _assigned_after_construction(type(module))
        for name, value in vars(module).items():
            is_state = name in changing or (isinstance(value, (list, dict, set)) and not value)
            if name not in _MODULE_INTERNALS and (name in arguments or not is_state):
                yield prefix + name, value


def _assigned_after_construction(kind: type) -> set[str]:
    return {
        instruction.argval
        for owner in kind.__mro__
        for name, method in vars(owner).items()
        if inspect.isfunction(method) and name not in ("__init__", "__setstate__")
        for instruction in dis.get_instructions(inspect.unwrap(method))
        if instruction.opname == "STORE_ATTR"
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, (bool, int, float, str))


def _same(a: Any, b: Any, depth: int = _MAX_DEPTH) -> bool:
    if a is b or not depth or isinstance(a, nn.Module):
        return True
    if isinstance(a, (Tensor, np.ndarray)) and isinstance(b, (Tensor, np.ndarray)):
        # The module may have moved to another device or precision since it was built.
        x, y = (torch.as_tensor(each).detach().to("cpu", torch.cdouble) for each in (a, b))
        return x.shape == y.shape and torch.allclose(x, y, 1e-6, 0, equal_nan=True)
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return False
    if isinstance(a, (list, tuple)) and isinstance(b, (list, tuple)):
        return len(a) == len(b) and all(_same(*pair, depth - 1) for pair in zip(a, b, strict=True))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key], depth - 1) for key in a)
    if type(a) is type(b) and (parts := _parts(a)) is not None:
        return _same(parts, _parts(b), depth - 1)
    # Objects that do not define equality, such as locks, count as equal.
    is_opaque = type(a) is type(b) and type(a).__eq__ is object.__eq__ and not callable(a)
    return is_opaque or (a == b) is True or repr(a) == repr(b)


def _parts(value: Any) -> Any:
    """Split a function or an object into parts, so that two distinct ones can be compared."""
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, cells
    return vars(value) if hasattr(value, "__dict__") and not isinstance(value, type) else None
