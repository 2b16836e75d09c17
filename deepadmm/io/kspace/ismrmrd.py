"""The ISMRMRD header of a fastMRI file: the field of view, and the lines that were acquired.

The header's x is the readout, which is H. Its y is the phase-encode direction, which is W.
"""

import math
from typing import NamedTuple
from xml.etree import ElementTree

from deepadmm.io.errors import FormatError

NON_CARTESIAN = (
    "Non-Cartesian k-space is not supported. In Python, deepadmm.measurements.Physics takes a "
    "non-uniform FFT as a DeepInverse operator"
)
_CURVED_TRAJECTORIES = "radial", "goldenangle", "spiral"
# Scanners round the number of lines, so sizes that differ by this fraction count as equal.
_ROUNDING = 0.02


class Extent(NamedTuple):
    """The number of samples along an axis, and its field of view in mm. Unknown values are 0."""

    count: int  # type: ignore[assignment]
    millimetres: float

    @property
    def spacing(self) -> float:
        return self.millimetres / self.count if self.count else 0.0


class Geometry(NamedTuple):
    """The size (H, W) to which images are cropped, and a voxel's (H, W, S) in mm, if known."""

    size: tuple[int, ...]
    voxel: tuple[float, ...] | None = None


class Header(NamedTuple):
    """``encoded`` and ``image`` are along x, y and z. ``lines`` are counted from the centre."""

    encoded: tuple[Extent, ...]
    image: tuple[Extent, ...]
    lines: range | None

    @classmethod
    def parse(cls, xml: bytes) -> "Header":
        """Raise ``ParseError`` for broken XML, and ``FormatError`` for a non-Cartesian scan."""
        root = ElementTree.fromstring(xml.strip(b"\0 \r\n\t"))

        def text(*names: str) -> str:
            return root.findtext("/".join(f"{{*}}{name}" for name in ("encoding", *names)), "")

        def number(*names: str) -> float:
            try:
                value = float(text(*names) or 0)
            except ValueError:
                value = math.nan
            if not 0 <= value < 2**16:
                raise ElementTree.ParseError(f"{'/'.join(names)} is {text(*names)[:20]!r}")
            return value

        def extents(space: str) -> tuple[Extent, ...]:
            return tuple(
                Extent(int(number(space, "matrixSize", x)), number(space, "fieldOfView_mm", x))
                for x in "xyz"
            )

        if (trajectory := text("trajectory").strip().lower()) in _CURVED_TRAJECTORIES:
            raise FormatError(f"its header says that the scan is {trajectory}. {NON_CARTESIAN}")
        first, centre, last = (
            int(number("encodingLimits", "kspace_encoding_step_1", name))
            for name in ("minimum", "center", "maximum")
        )
        lines = range(first - centre, last - centre + 1) if first < centre <= last else None
        return cls(extents("encodedSpace"), extents("reconSpace"), lines)

    def columns(self) -> range | None:
        """Return where the acquired lines lie in centred k-space of the encoded width."""
        width = self.encoded[1].count
        if self.lines is None:
            return None
        columns = range(self.lines.start + width // 2, self.lines.stop + width // 2)
        return columns if columns.start >= 0 and columns.stop <= width else None

    def geometry(self, size: tuple[int, ...]) -> Geometry | None:
        """Return the geometry of k-space of ``size`` (H, W), or None if the header does not fit."""
        rows, columns = map(_cropped, size, self.encoded, self.image)
        if rows is None or columns is None:
            return None
        voxel = rows.spacing, columns.spacing, self.image[2].spacing or 1.0
        return Geometry((rows.count, columns.count), voxel if all(voxel) else None)


def _cropped(count: int, encoded: Extent, image: Extent) -> Extent | None:
    """Return the part of an axis of ``count`` samples that lies in the image's field of view."""
    if not encoded.count:
        return Extent(count, 0.0)
    if not math.isclose(count, encoded.count, rel_tol=_ROUNDING):
        return image if count == image.count else None  # the oversampling may have been removed
    spacing, kept = encoded.millimetres / count, image.count or count
    # If the scanner also interpolates, its matrix does not give the crop.
    inside = image.millimetres / spacing if spacing else 0.0
    if inside and not math.isclose(inside, kept, rel_tol=_ROUNDING):
        kept = max(round(inside), 1)
    kept = min(kept, count)
    return Extent(kept, kept * spacing)
