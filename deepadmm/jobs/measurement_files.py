"""From a command's files to a measurement, and to weights on the thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from deepadmm.io.arrays import read_array
from deepadmm.io.errors import naming
from deepadmm.io.images import READ_SUFFIXES, read_image
from deepadmm.io.models.saved import load
from deepadmm.measurements import Blur, Downsample, Fourier, Identity, Mask, Matrix, Measurement
from deepadmm.network import ADMMNet

_TERM = {"weight", "loss", "radius"}
# The flag that chooses a measurement, and those that may go with it. The first that is given rules.
_COMPANIONS = {
    "measurement": set(),
    "fourier": {"mask", "coils", "centred", *_TERM},
    "matrix": _TERM,
    "scale": {"blur", *_TERM},
    "blur": {"border", *_TERM},
    "mask": _TERM,
}
_NEEDS = {"coils": "fourier", "centred": "fourier", "border": "blur"}


@dataclass(frozen=True)
class MeasurementFiles:
    """The flags of these names. A combination with no meaning is refused at once."""

    mask: Path | None = None
    blur: Path | None = None
    border: str | None = None
    scale: int | None = None
    fourier: bool = False
    centred: bool = False
    coils: Path | None = None
    matrix: Path | None = None
    measurement: Path | None = None
    weight: float | Path | None = None
    loss: str | None = None
    radius: float | Path | None = None

    def __post_init__(self) -> None:
        given = self.flags
        for name, needed in _NEEDS.items():
            if name in given and needed not in given:
                raise ValueError(f"--{name} goes with --{needed}")
        ruling = next((name for name in _COMPANIONS if name in given), None)
        for name in given:
            if ruling not in (None, name) and name not in _COMPANIONS[ruling]:
                raise ValueError(f"--{name} does not go with --{ruling}")

    @property
    def flags(self) -> list[str]:
        return [name for name, value in vars(self).items() if not (value is None or value is False)]

    @property
    def paths(self) -> list[Path]:
        return [value for value in vars(self).values() if isinstance(value, Path)]

    def read(self, signal_shape: Sequence[int] | None = None) -> Measurement | None:
        """None without any flag. ``signal_shape`` is what a matrix's columns stand for."""
        if self.measurement is not None:
            return _saved(self.measurement)
        term: dict[str, Any] = {"weight": _amount(self.weight), "radius": _amount(self.radius)}
        term["loss"] = self.loss or "l2"
        mask = None if self.mask is None else read_mask(self.mask)
        kernel = None if self.blur is None else read_kernel(self.blur)
        if self.fourier:
            coils = None if self.coils is None else _tensor(self.coils)
            return Fourier(
                torch.tensor(True) if mask is None else mask, coils, self.centred, **term
            )
        if self.matrix is not None:
            return Matrix(_tensor(self.matrix), signal_shape=signal_shape, **term)
        if self.scale is not None:
            return Downsample(self.scale, kernel, **term)
        if kernel is not None:
            return Blur(kernel, self.border or "circular", **term)
        if mask is not None:
            return Mask(mask, **term)
        return Identity(**term) if self.flags else None


def read_mask(path: Path) -> Tensor:
    """An array as it is, or an image."""
    if path.suffix.lower() in READ_SUFFIXES:
        return read_image_mask(path)
    return torch.from_numpy(read_array(path, usual="mask"))


def read_pixel_mask(path: Path) -> Tensor:
    """(1, 1, H, W), from an image or a matrix of zeros and ones."""
    mask = read_mask(path)
    if mask.ndim < 2 or mask.shape[:-2].numel() != 1:
        raise ValueError(f"{path}: an image's mask is a matrix, not {tuple(mask.shape)}")
    with naming(path):
        known = Mask(mask).mask
    if not known.any():
        raise ValueError(f"{path} marks no pixel as known: those must be true")
    return known.reshape(1, 1, *mask.shape[-2:])


def read_image_mask(path: Path) -> Tensor:
    """(1, 1, H, W), and true where the image is white."""
    known = torch.from_numpy(read_image(path).grey() > 0.5)[None]
    if not known.any():
        raise ValueError(
            f"{path} marks no pixel as known: those must be white, not 0 or a count of 1"
        )
    return known


def read_kernel(path: Path) -> Tensor:
    """An array as it is. An image cannot store a sum of 1, so it is scaled to that."""
    if path.suffix.lower() not in READ_SUFFIXES:
        return _tensor(path)
    kernel = torch.from_numpy(read_image(path, any_units=True).grey()[0])
    if kernel.sum() <= 0:
        raise ValueError(f"{path} is black: a kernel is bright where the blur spreads a point")
    return kernel / kernel.sum()


def read_weights(paths: Sequence[Path | None], network: ADMMNet) -> list[Tensor | None]:
    """One for each layer."""
    layers = len(network.dictionaries)
    if paths and len(paths) != layers:
        raise ValueError(
            f"give --weights once for each layer, as a file or none: the network has {layers}, "
            f"and there are {len(paths)}"
        )
    return [None if path is None else _tensor(path) for path in paths or [None] * layers]


def _saved(path: Path) -> Measurement:
    found = load(path) if path.is_file() else None
    if not isinstance(found, Measurement):
        held = "is no file" if found is None else f"holds a {type(found).__name__}"
        raise ValueError(f"--measurement takes a saved measurement, and {path} {held}")
    return found


def _amount(given: float | Path | None) -> float | Tensor | None:
    """A file may have a row or a column."""
    return _tensor(given).squeeze() if isinstance(given, Path) else given


def _tensor(path: Path) -> Tensor:
    return torch.from_numpy(read_array(path))
