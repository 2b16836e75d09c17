"""The constructor arguments of built-in measurements, for saving one or slicing its batch."""

from typing import Any

from torch import Tensor

from deepadmm.measurements.base import Measurement
from deepadmm.measurements.blur import Blur
from deepadmm.measurements.downsample import Downsample
from deepadmm.measurements.fourier import Fourier
from deepadmm.measurements.identity import Identity
from deepadmm.measurements.jpeg import Jpeg
from deepadmm.measurements.mask import Mask
from deepadmm.measurements.matrix import Matrix

_DATA_TERM = {"weight": "weight", "loss": "data_loss", "radius": "data_radius"}
_OPERATOR_ARGUMENTS: dict[type[Measurement], tuple[str, ...]] = {
    Blur: ("kernel", "border"),
    Downsample: ("factor", "kernel"),
    Fourier: ("mask", "coils", "centred", "ndim"),
    Identity: (),
    Jpeg: ("table",),
    Mask: ("mask",),
    Matrix: ("matrix", "signal_shape"),
}
# This maps each class's arguments to the attributes that hold them.
ATTRIBUTES: dict[type[Measurement], dict[str, str]] = {
    kind: {name: name for name in names} | ({} if kind is Jpeg else _DATA_TERM)
    for kind, names in _OPERATOR_ARGUMENTS.items()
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
