"""Numeric datasets in HDF5 files, which MATLAB's v7.3 files are too.

HDF5 can point into other files, and those are never opened.
"""

from typing import Any

import numpy as np

from deepadmm.io.errors import Refusal
from deepadmm.io.packages import format_library

_COMPLEX_PARTS = ("real", "imag")


def h5py() -> Any:
    """The package, imported on first use."""
    return format_library("h5py", "an HDF5 file")


def numeric_dataset(file: Any, name: str) -> Any:
    """``file[name]``, which is not yet read."""
    found = _own_entry(file, name)
    if not isinstance(found, h5py().Dataset) or found.is_virtual or found.external:
        raise Refusal(f"{name!r} is a group or a link, not an array that is stored in this file")
    parts = _COMPLEX_PARTS if found.dtype.names == _COMPLEX_PARTS else ()
    kinds = {found.dtype[part].kind for part in parts} or {found.dtype.kind}
    is_empty = not found.shape or not found.size or "MATLAB_empty" in found.attrs
    if is_empty or not kinds <= set("biufc"):
        raise Refusal(f"{name!r} is empty, or does not hold numbers")
    return found


def as_numbers(values: np.ndarray) -> np.ndarray:
    """MATLAB's pairs of fields become complex."""
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def matlab_classes(file: Any) -> dict[str, str]:
    """Each variable's class, as ``scipy.io.whosmat`` names it."""
    entries = {name: _own_entry(file, name) for name in file}
    return {
        name: "sparse" if "MATLAB_sparse" in entry.attrs else _text(kind)
        for name, entry in entries.items()
        if entry is not None and (kind := entry.attrs.get("MATLAB_class")) is not None
    }


def _own_entry(file: Any, name: str) -> Any:
    """None for a link."""
    return file[name] if isinstance(file.get(name, getlink=True), h5py().HardLink) else None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
