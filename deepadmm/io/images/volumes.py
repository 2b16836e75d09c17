"""The volumes in a TIFF file, one for each channel and time point, held in temporary files."""

import math
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io.errors import FormatError, naming, reading
from deepadmm.io.images import ome, tiff
from deepadmm.io.images.stack_pages import checked_pages, no_data_value, read_page
from deepadmm.io.images.stacks import write_stack_copy
from deepadmm.io.images.tiff import tifffile

# In the flag, S means slices, as it does for k-space. In tifffile's axes, S means samples.
_FLAG_LETTERS = str.maketrans("SHW", "ZYX")
_MICRONS = {
    "nm": 1e-3,
    "mm": 1e3,
    **dict.fromkeys(("um", "µm", "\\u00B5m", "micron", "microns"), 1.0),
}


# This holds the shape, the axes and the pages of an array.
_Layout = tuple[tuple[int, ...], str, list[int | None]]


class Series(NamedTuple):
    """An array of a TIFF file, as float32 with NaN for no data.

    ``axes`` has tifffile's letter for each axis. ``pages`` has the file's index of each of the
    array's pages, or None for a page that is in another file of the same set. With ``has_alpha``,
    the last axis ends with an alpha channel.
    """

    values: np.ndarray
    axes: str
    pages: list[int | None]
    has_alpha: bool = False

    def volumes(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the channel and a view (depth, H, W) of each volume that has any data.

        Without Z, the depth is 1.
        """
        values, axes = self.values[..., : -1 if self.has_alpha else None], self.axes
        values, axes = (values, axes) if "Z" in axes else (values[None], f"Z{axes}")
        others = [name for name in axes if name not in "ZYX"]
        values = np.moveaxis(values, [axes.index(name) for name in "ZYX"], [-3, -2, -1])
        channel_axis = next((others.index(name) for name in "CS" if name in others), None)
        for index in np.ndindex(values.shape[:-3]):
            if not all(np.isnan(plane).all() for plane in values[index]):
                yield 0 if channel_axis is None else index[channel_axis], values[index]

    @property
    def channels(self) -> int:
        return next((self.values.shape[self.axes.index(n)] for n in "CS" if n in self.axes), 1)


@contextmanager
def open_series(path: Path, folder: Path | None = None) -> Iterator[list[Series]]:
    """Copy each array of the file into a writable memory map, which lives in ``folder``."""
    with ExitStack() as scratch:
        with reading(path, "image"), tifffile().TiffFile(path) as file:
            pages = checked_pages(file)
            found = [
                _read_series(layout, pages, scratch, folder) for layout in _layouts(file, pages)
            ]
        yield found


def scratch_array(shape: tuple[int, ...], scratch: ExitStack, folder: Path | None) -> np.ndarray:
    """Return float32 zeros in a file with no name, which is closed with ``scratch``."""
    file = scratch.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    # Writing reserves the space now. A full disk would otherwise kill the process at a page fault.
    for _ in range(math.prod(shape[:-2])):
        file.write(bytes(4 * math.prod(shape[-2:])))
    file.flush()
    return np.memmap(file, np.float32, "r+", shape=shape)


def write_series(source: Path, target: Path, arrays: list[Series]) -> None:
    """Write a float32 copy of ``source`` with all its metadata, and the values of ``arrays``."""
    places = {
        index: series.values.reshape(len(series.pages), -1)[place]
        for series in arrays
        for place, index in enumerate(series.pages)
    }

    def changed_pages(pages: list[Any]) -> Generator[tuple[Any, np.ndarray], None, None]:
        for index, page in enumerate(pages):
            values = places[index] if index in places else read_page(pages, index)
            if (no_data := no_data_value(page)) is not None:
                values = np.where(np.isnan(values), np.float32(no_data), values)
            yield page, np.asarray(values).reshape(page.shape)

    with tifffile().TiffFile(source) as file, closing(changed_pages(checked_pages(file))) as pages:
        write_stack_copy(source, target, pages, as_float=True)


def with_slices(series: Series, path: Path, flag: str | None) -> Series:
    """Name the axis of the slices Z. ``flag`` is the value of ``--axes``, which comes first."""
    shape = series.values.shape
    with naming(path):
        if flag is not None:
            series = series._replace(axes=_stated_axes(flag, shape))
        elif "Z" not in series.axes:
            others = [name for name in series.axes if name not in "YX"]
            # Unless told otherwise, tifffile marks three or four slices as the samples of RGB.
            if series.axes in ("SYX", "QYX", "IYX", "QYXS", "IYXS"):
                series = series._replace(axes=series.axes.replace(others[0], "Z"))
            elif set(others) - {"S"}:
                example = "TZYXC" if series.axes[-1] == "S" else "TCZYX"
                example = example[-len(shape) :]
                raise ValueError(
                    f"it has the shape {shape} and the axes {series.axes}, and none is known to "
                    f"hold the slices. Name them with --axes, such as --axes {example}"
                )
        _require_whole_volumes(series)
    return series


def voxel_size(path: Path) -> tuple[float, ...] | None:
    """Return the size along Z, Y and X in µm, if the file's ImageJ or OME metadata gives it."""
    with reading(path, "image"), tifffile().TiffFile(path) as file:
        if file.is_ome:
            sizes: list[tuple[Any, Any]] = ome.physical_sizes(file.ome_metadata)
        else:
            imagej = file.imagej_metadata or {}
            lateral = [1 / each if each else 0 for each in file.pages.first.resolution[::-1]]
            sizes = [(size, imagej.get("unit")) for size in (imagej.get("spacing"), *lateral)]
    try:
        microns = tuple(float(size) * _MICRONS[unit] for size, unit in sizes)
    except (KeyError, TypeError, ValueError):
        return None
    return microns if microns and min(microns) > 0 else None


def _layouts(file: Any, pages: list[Any]) -> list[_Layout]:
    layouts: list[_Layout] = []
    for series in file.series:
        if not tiff.is_image(series.keyframe):
            continue
        indices = [None if p is None or p.parent is not file else p.index for p in series.pages]
        if len(pages) > len(file.pages):  # one directory describes every page
            indices = [*range(len(pages))]
        if series.size != len(indices) * series.keyframe.size:
            raise FormatError(f"its {len(indices)} pages do not fill the shape {series.shape}")
        if any(index is not None for index in indices):
            layouts.append((series.shape, series.axes, indices))
    if not layouts:
        raise FormatError("this TIFF file holds no image")
    # A stack that was written one page at a time has an array for each page.
    shape, axes, _ = layouts[0]
    if len(layouts) > 1 and all(each[:2] == (shape, "YX") for each in layouts):
        return [((len(layouts), *shape), f"Q{axes}", [indices[0] for _, _, indices in layouts])]
    return layouts


def _read_series(
    layout: _Layout, pages: list[Any], scratch: ExitStack, folder: Path | None
) -> Series:
    shape, axes, indices = layout
    values = scratch_array(shape, scratch, folder)
    for row, index in zip(values.reshape(len(indices), -1), indices, strict=True):
        row[:] = np.nan
        if index is not None:
            stored = read_page(pages, index).ravel()
            np.copyto(row, stored, "unsafe", where=stored != no_data_value(pages[index]))
    first = pages[next(index for index in indices if index is not None)]
    has_alpha = axes[-1] == "S" and any(kind in tiff.ALPHA for kind in first.extrasamples[-1:])
    return Series(values, axes, indices, has_alpha)


def _stated_axes(flag: str, shape: tuple[int, ...]) -> str:
    axes = flag.upper().translate(_FLAG_LETTERS)
    if set(axes) - set("TCZYX") or len(set(axes)) < len(axes) or set("ZYX") - set(axes):
        raise ValueError(
            f"--axes {flag} must have one each of Z (or S), Y (or H) and X (or W), and may have C "
            "for channels and T for time"
        )
    if len(axes) != len(shape):
        raise ValueError(f"--axes {flag} names {len(axes)} axes, but the shape is {shape}")
    return axes


def _require_whole_volumes(series: Series) -> None:
    if None not in series.pages or "Z" not in series.axes:
        return
    sizes, count = series.values.shape, len(series.pages)
    leading = next(sizes[:n] for n in range(len(sizes) + 1) if math.prod(sizes[:n]) >= count)
    is_here = np.reshape([index is not None for index in series.pages], leading)
    axis = series.axes.index("Z")
    if axis < len(leading) and (is_here.any(axis) != is_here.all(axis)).any():
        raise ValueError("some of its slices are missing or in other files; save them as one file")
