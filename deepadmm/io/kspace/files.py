"""Opening a k-space file of any format. Its values stay on disk where the format allows."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np

from deepadmm.io.arrays import as_numbers, h5py, map_array, numeric_dataset
from deepadmm.io.errors import FormatError, naming, reading, suggest
from deepadmm.io.kspace import bart
from deepadmm.io.kspace.ismrmrd import Header
from deepadmm.io.limits import check_array

HDF5_SUFFIXES = (".h5", ".hdf5")
# Files with these suffixes hold nothing else that deepadmm trains on.
SCANNER_SUFFIXES = (*HDF5_SUFFIXES, bart.DATA, bart.HEADER)
KSPACE_SUFFIXES = (".npy", ".npz", ".mat", *SCANNER_SUFFIXES)
FORMAT_NAMES = ".npy, .npz, .mat, .h5 or .cfl"
_HEADER, _MAX_HEADER_BYTES = "ismrmrd_header", 2**24
_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Scan(NamedTuple):
    """The k-space in a file, and what the file says about it.

    ``convention`` names what implies that it is centred and has a known order of axes, if anything
    does. ``dimensions`` maps each axis to its number in a BART file. ``peak`` is fastMRI's
    attribute ``max``, or 0.
    """

    path: Path
    values: Any
    mask: np.ndarray | None = None
    convention: str | None = None
    header: Header | None = None
    dimensions: Mapping[str, int] = _NOTHING
    peak: float = 0.0

    @property
    def is_paired(self) -> bool:
        """True if the last axis holds the real and imaginary parts."""
        return self.values.dtype.kind not in "cV" and self.values.shape[-1] == 2

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[: -1 if self.is_paired else None])

    def read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        """Read a part as complex numbers. ``index`` has an integer or a slice for each axis."""
        kept = [n for n, at in zip(self.shape, index, strict=True) if isinstance(at, slice)]
        with reading(self.path, "k-space file"):
            check_array(kept, self.values.dtype.itemsize * (1 + self.is_paired))
            part = as_numbers(np.asarray(self.values[index]))
        part = part[..., 0] + 1j * part[..., 1] if self.is_paired else part
        return np.array(part, np.complex64 if part.itemsize <= 8 else np.complex128, order="C")


class _Dataset(NamedTuple):
    """An HDF5 dataset that opens its file for each read, so that workers share no handle.

    ``padding`` is the number of zeros to add before and after the last axis.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    padding: tuple[int, int] = (0, 0)

    def __getitem__(self, index: Any) -> np.ndarray:  # type: ignore[override]
        with _opened(self.path) as file:
            return _padded(numeric_dataset(file, self.name)[index], self.padding)


def list_scans(folder: Path) -> list[Path]:
    """List the k-space files, sorted, without hidden files. A BART pair counts once."""
    suffixes = set(KSPACE_SUFFIXES) - {bart.HEADER}
    found = (path for path in folder.iterdir() if path.suffix.lower() in suffixes)
    return sorted(path for path in found if not path.name.startswith(".") and not path.is_dir())


def read_scan(path: Path, key: str | None = None) -> Scan:
    """Open a k-space file. If it holds several arrays, ``key`` names one (default "kspace")."""
    if path.suffix.lower() not in KSPACE_SUFFIXES:
        raise ValueError(f"{path}: k-space is read from {FORMAT_NAMES} files")
    if bart.is_bart(path):
        values = bart.map_cfl(path)
        with naming(path):
            dimensions = bart.axes_of(values.shape)
        return Scan(path, values.squeeze(), convention="BART's format", dimensions=dimensions)
    if path.suffix.lower() in HDF5_SUFFIXES:
        scan = _read_hdf5(path, key or "kspace")
    else:
        scan = Scan(path, map_array(path, key=key, usual="kspace"))
    if scan.values.shape and scan.values.dtype.kind not in "cV" and not scan.is_paired:
        raise ValueError(
            f"{path} holds real numbers, so it may be an image. k-space must be complex, or "
            "have its real and imaginary parts along a last axis of 2"
        )
    return scan


def read_reference(path: Path, coils: int) -> np.ndarray | None:
    """Return the images (slices, H, W) that a fastMRI file has as its truth, if there are any."""
    if path.suffix.lower() not in HDF5_SUFFIXES:
        return None
    # A file of the single-coil track has both, and is scored on the emulated coil's image.
    names = ["reconstruction_esc"] * (coils == 1) + ["reconstruction_rss"]
    with reading(path, "HDF5 file"), _opened(path) as file:
        for name in filter(file.__contains__, names):
            dataset = numeric_dataset(file, name)
            check_array(dataset.shape, dataset.dtype.itemsize)
            return np.asarray(abs(as_numbers(dataset[()])))
    return None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as raw, h5py().File(raw) as file:
        yield file


def _read_hdf5(path: Path, key: str) -> Scan:
    with reading(path, "HDF5 file"), _opened(path) as file:
        stored, xml, mask = _dataset(file, key), _header_text(file), None
        values = _Dataset(path, key, stored.shape, stored.dtype)
        if "mask" in file:
            mask = np.asarray(_dataset(file, "mask")[()], np.float32)
        peak = np.asarray(file.attrs.get("max", 0))
    is_usable = peak.size == 1 and peak.dtype.kind in "fiu" and 0 < peak.item() < np.inf
    scan = Scan(path, values, mask, peak=float(peak.item()) if is_usable else 0.0)
    if xml is None:
        return scan
    scan = scan._replace(convention="the file's ISMRMRD header")
    try:
        with naming(path):
            return _with_header(scan, Header.parse(xml))
    except (ParseError, LookupError) as error:  # the second is for an unknown encoding
        warnings.warn(
            f"{path} has a damaged ISMRMRD header ({error}), so its images are not cropped",
            stacklevel=1,
        )
        return scan


def _with_header(scan: Scan, header: Header) -> Scan:
    """Add the header. If the file stores only the acquired lines, pad them to the encoded width."""
    values, mask, columns = scan.values, scan.mask, header.columns()
    if columns and values.shape[-2:] == (header.encoded[0].count, len(columns)):
        width = header.encoded[1].count
        padding = columns.start, width - columns.stop
        values = values._replace(shape=(*values.shape[:-1], width), padding=padding)
        if mask is not None and mask.shape[-1] == len(columns):
            mask = _padded(mask, padding)
    return scan._replace(values=values, mask=mask, header=header)


def _padded(values: np.ndarray, padding: tuple[int, int]) -> np.ndarray:
    if not any(padding):
        return values
    return np.pad(as_numbers(values), [(0, 0)] * (values.ndim - 1) + [padding])


def _header_text(file: Any) -> bytes | None:
    """Return the header, which may be a dataset or an attribute, and a string or its bytes."""
    if isinstance(file.get(_HEADER, getlink=True), h5py().HardLink):
        entry = file[_HEADER]
        is_stored = isinstance(entry, h5py().Dataset) and not (entry.is_virtual or entry.external)
        text = entry[()] if is_stored and entry.nbytes <= _MAX_HEADER_BYTES else b""
    elif (text := file.attrs.get(_HEADER)) is None:
        return None
    if isinstance(text, np.ndarray):
        text = text.item() if text.size == 1 else text.tobytes()
    return text if isinstance(text, bytes) else str(text).encode(errors="replace")


def _dataset(file: Any, name: str) -> Any:
    if name not in file and isinstance(file.get("dataset", getlink=True), h5py().HardLink):
        group = file["dataset"]
        if isinstance(group, h5py().Group) and {"data", "xml"} <= set(group):
            raise FormatError(
                "this is ISMRMRD's list of raw acquisitions, and not an array of k-space. Sort its "
                "lines into an array first, as bart ismrmrd does"
            )
    if name not in file:
        raise FormatError(
            f"there is no dataset {name!r}; {suggest(name, file)}. Choose one with --key"
        )
    found = numeric_dataset(file, name)
    check_array(found.shape[1:] if found.ndim > 2 else found.shape, found.dtype.itemsize)
    return found
