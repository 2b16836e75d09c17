"""The constructor arguments of built-in measurements, for saving one or slicing its batch."""

from inspect import signature
from typing import Any

from torch import Tensor

from deepadmm.measurements import Blur, Downsample, Fourier, Identity, Jpeg, Mask, Matrix
from deepadmm.measurements.base import Measurement

_RENAMED = {"loss": "data_loss", "radius": "data_radius"}
# This maps each class's arguments to the attributes that hold them.
ATTRIBUTES: dict[type[Measurement], dict[str, str]] = {
    kind: {name: _RENAMED.get(name, name) for name in signature(kind).parameters}
    for kind in (Blur, Downsample, Fourier, Identity, Jpeg, Mask, Matrix)
}


def arguments_of(measurement: Measurement) -> dict[str, Any]:
    """Return the arguments that rebuild a measurement whose class is in ``ATTRIBUTES``."""
    attributes = ATTRIBUTES[type(measurement)]
    return {name: getattr(measurement, attribute) for name, attribute in attributes.items()}


def for_samples(measurement: Measurement, data: Tensor, rows: slice) -> Measurement:
    """Return the measurement of ``data[rows]``. A user's class is assumed equal for all samples."""
    if type(measurement) not in ATTRIBUTES:
        return measurement
    arguments = arguments_of(measurement)
    axes = dict.fromkeys(("mask", "kernel", "coils", "table"), data.ndim)
    axes |= {"weight": 1, "radius": 1}
    sliced: dict[str, Any] = {
        name: rows_of(name, values, axes[name], len(data), rows)
        for name, values in arguments.items()
        if name in axes and isinstance(values, Tensor)
    }
    return type(measurement)(**arguments | sliced) if sliced else measurement


def rows_of(name: str, values: Tensor, axes: int, count: int, rows: slice) -> Tensor:
    """Slice the batch axis, which ``values`` has if its ndim is ``axes``. Length 1 is shared."""
    if values.ndim != axes or len(values) == 1:
        return values
    if len(values) != count:
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} is for {len(values)} samples, not {count}"
        )
    return values[rows]
