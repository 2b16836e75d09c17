"""Numeric datasets in HDF5 and MATLAB v7.3 files. Links to other files are never followed."""

from typing import Any

import numpy as np

from deepadmm.io.errors import FormatError, format_library

_COMPLEX_PARTS = ("real", "imag")


def h5py() -> Any:
    return format_library("h5py", "an HDF5 file")


def numeric_dataset(file: Any, name: str) -> Any:
    """Check that ``file[name]`` is a numeric dataset, and return it without reading it."""
    found = _entry_unless_link(file, name)
    if not isinstance(found, h5py().Dataset) or found.is_virtual or found.external:
        raise FormatError(
            f"{name!r} is a group or a link, not an array that is stored in this file"
        )
    parts = _COMPLEX_PARTS if found.dtype.names == _COMPLEX_PARTS else ()
    kinds = {found.dtype[part].kind for part in parts} or {found.dtype.kind}
    is_empty = not found.shape or not found.size or "MATLAB_empty" in found.attrs
    if is_empty or not kinds <= set("biufc"):
        raise FormatError(f"{name!r} is empty, or does not hold numbers")
    return found


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Convert MATLAB's fields "real" and "imag" to complex numbers."""
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def matlab_classes(file: Any) -> dict[str, str]:
    """Return each variable's class, as ``scipy.io.whosmat`` names it."""
    entries = {name: _entry_unless_link(file, name) for name in file}
    return {
        name: "sparse" if "MATLAB_sparse" in entry.attrs else _text(kind)
        for name, entry in entries.items()
        if entry is not None and (kind := entry.attrs.get("MATLAB_class")) is not None
    }


def _entry_unless_link(file: Any, name: str) -> Any:
    return file[name] if isinstance(file.get(name, getlink=True), h5py().HardLink) else None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
