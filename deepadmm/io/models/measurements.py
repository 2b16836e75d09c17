"""Saving and loading measurements. Their tensors are arguments, which their classes validate."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from deepadmm.measurements import Measurement, Physics
from deepadmm.measurements.arguments import ATTRIBUTES, arguments_of
from deepadmm.utils.hooks import is_hooked

_CLASSES = {f"deepadmm.{kind.__name__}": kind for kind in ATTRIBUTES}


def is_own_measurement(module: nn.Module) -> bool:
    return type(module) in (*ATTRIBUTES, Physics)


def is_description(description: Any) -> bool:
    return isinstance(description, dict) and description.get("class") in _CLASSES


def to_parts(measurement: Any) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return the measurement's description, and its tensors under the names of their arguments."""
    name = type(measurement).__name__
    if isinstance(measurement, Physics):
        raise ValueError(
            f"cannot save a Physics: its {type(measurement.physics).__name__} is DeepInverse's "
            "code, which a deepadmm file cannot hold. Save measurement.physics.state_dict() with "
            "torch.save, load it into a new physics, and wrap that in Physics again."
        )
    if is_hooked(measurement):
        raise ValueError(f"cannot save a {name} with hooks, which change its result. Remove them.")
    arguments, tensors = arguments_of(measurement), {}
    for argument, value in arguments.items():
        if isinstance(value, Tensor):
            flags = {"complex": value.is_complex(), "learned": isinstance(value, nn.Parameter)}
            arguments[argument] = flags
            value = value.resolve_conj()
            tensors[argument] = torch.view_as_real(value) if value.is_complex() else value
    return {"class": f"deepadmm.{name}", "arguments": arguments}, tensors


def from_parts(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Measurement:
    """Invert ``to_parts``. This allocates nothing larger than the file's own tensors."""
    kind, arguments = _CLASSES[description["class"]], dict(description["arguments"])
    stored = {name: flags for name, flags in arguments.items() if isinstance(flags, dict)}
    if stored.keys() != tensors.keys():
        raise ValueError("its tensors do not match the measurement that it describes")
    for name, flags in stored.items():
        values = torch.view_as_complex(tensors[name]) if flags["complex"] else tensors[name]
        arguments[name] = nn.Parameter(values) if flags["learned"] else values
    measurement = kind(**arguments)
    for name in (name for name, flags in stored.items() if flags["learned"]):
        attribute = ATTRIBUTES[kind][name]
        setattr(measurement, attribute, nn.Parameter(getattr(measurement, attribute).detach()))
    return measurement
