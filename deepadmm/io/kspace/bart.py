"""BART's format. A ``.hdr`` text gives the dimensions of a ``.cfl`` file of complex64 values.

The first dimension varies fastest. Each has a fixed meaning: 0 is the readout, 1 and 2 are the
phase-encode directions, 3 is the coils, 4 is the sets of sensitivities, and 13 is the slices.
"""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from deepadmm.io.atomic import atomic_write
from deepadmm.io.errors import FormatError, reading

DATA, HEADER = ".cfl", ".hdr"
COILS, MAPS = 3, 4
_TIME, _SLICES, _COUNT = 10, 13, 16
_USUAL = {"H": 0, "W": 1, "T": _TIME, "S": _SLICES}
_MAX_HEADER_BYTES = 2**16


def is_bart(path: Path) -> bool:
    return path.suffix.lower() in (DATA, HEADER)


def partner(path: Path, suffix: str) -> Path:
    """Return the file of the pair that has ``suffix``, in the letter case of ``path``."""
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def map_cfl(path: Path) -> np.ndarray:
    """Memory-map the array, with at least 16 dimensions. ``path`` is either file of the pair."""
    path.stat()  # a wrong name gets the usual error
    data, header = partner(path, DATA), partner(path, HEADER)
    with reading(path, "BART file"):
        for needed in (data, header):
            if not needed.is_file():
                raise FormatError(f"BART's files come in pairs, and {needed.name} is missing")
        shape = _read_dimensions(header)
        if (found := data.stat().st_size) != (size := 8 * math.prod(shape)):
            raise FormatError(
                f"{header.name} gives {'×'.join(str(n) for n in shape if n > 1)} complex values, "
                f"which take {size:,} bytes, but {data.name} has {found:,}. It is truncated, or "
                "the header belongs to another file"
            )
        return np.memmap(data, "<c8", "r", shape=shape, order="F")


def axes_of(shape: tuple[int, ...]) -> dict[str, int]:
    """Map the letter of each dimension that is longer than 1 to its number, in stored order."""
    used = [dimension for dimension, size in enumerate(shape) if size > 1]
    spatial = [dimension for dimension in used if dimension < COILS]
    others = [dimension for dimension in used if dimension > COILS and dimension != _SLICES]
    if len(others) > 1 or (len(spatial) == 3 and _SLICES in used):
        raise ValueError(
            f"it uses BART's dimensions {', '.join(map(str, used))}. Beside the coils, there can "
            "be 2-D slices or one 3-D volume, and one more dimension such as time. Split the file "
            "with bart slice"
        )
    letters = dict(zip(spatial, "DHW"[3 - len(spatial) :], strict=True))
    letters |= {COILS: "C", _SLICES: "S"}
    return {letters.get(dimension, "T"): dimension for dimension in used}


def write_cfl(path: Path, images: np.ndarray, axes: str, like: Mapping[str, int]) -> None:
    """Write ``images``, whose ``axes`` go to the dimensions in ``like``, or to the usual ones."""
    dimensions = [(_USUAL | dict(like))[axis] for axis in axes]
    sizes = dict(zip(dimensions, images.shape, strict=True))
    text = " ".join(str(sizes.get(n, 1)) for n in range(max(_COUNT, max(dimensions) + 1)))
    values = images.transpose(np.argsort(dimensions)).astype("<c8")
    with atomic_write(partner(path, DATA)) as data, atomic_write(partner(path, HEADER)) as header:
        data.write_bytes(values.tobytes(order="F"))
        header.write_bytes(f"# Dimensions\n{text}\n".encode())


def _read_dimensions(header: Path) -> tuple[int, ...]:
    with header.open("rb") as file:
        text = file.read(_MAX_HEADER_BYTES).decode("utf-8-sig", "replace")
    found = re.search(r"^\s*#\s*Dimensions\s*[\r\n]([ \t0-9]+)([\r\n]|$)", text, re.MULTILINE)
    shape = tuple(map(int, found[1].split())) if found else ()
    if not shape or 0 in shape:
        raise FormatError(
            f"{header.name} is not a BART header, which has the line '# Dimensions' and then a "
            "line of positive whole numbers"
        )
    return shape + (1,) * (_COUNT - len(shape))
