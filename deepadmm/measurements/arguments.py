"""The library's measurements as the arguments that make them: to store one, or to part a batch."""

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

_TERM = {"weight": "weight", "loss": "data_loss", "radius": "data_radius"}
_OWN: dict[type[Measurement], tuple[str, ...]] = {
    Blur: ("kernel", "border"),
    Downsample: ("factor", "kernel"),
    Fourier: ("mask", "coils", "centred", "ndim"),
    Identity: (),
    Jpeg: ("table",),
    Mask: ("mask",),
    Matrix: ("matrix", "signal_shape"),
}
# For each class, the attribute that holds each argument.
ATTRIBUTES: dict[type[Measurement], dict[str, str]] = {
    kind: {name: name for name in names} | ({} if kind is Jpeg else _TERM)
    for kind, names in _OWN.items()
}


def arguments_of(measurement: Measurement) -> dict[str, Any]:
    """For a class in ``ATTRIBUTES``."""
    attributes = ATTRIBUTES[type(measurement)]
    return {name: getattr(measurement, attribute) for name, attribute in attributes.items()}


def for_samples(measurement: Measurement, data: Tensor, rows: slice) -> Measurement:
    """The measurement of ``data[rows]``, from that of all the data.

    A class of the user's is taken to be the same for every sample.
    """
    if type(measurement) not in ATTRIBUTES:
        return measurement
    arguments = arguments_of(measurement)
    axes = {"weight": 1, "radius": 1} | dict.fromkeys(
        ("mask", "kernel", "coils", "table"), data.ndim
    )
    parted: dict[str, Any] = {
        name: rows_of(name, values, axes[name], len(data), rows)
        for name, values in arguments.items()
        if name in axes and isinstance(values, Tensor)
    }
    return type(measurement)(**arguments | parted) if parted else measurement


def rows_of(name: str, values: Tensor, axes: int, count: int, rows: slice) -> Tensor:
    """With that many ``axes``, the first is of ``count`` samples, or is 1 and shared."""
    if values.ndim != axes or len(values) == 1:
        return values
    if len(values) != count:
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} is for {len(values)} samples, not {count}"
        )
    return values[rows]
