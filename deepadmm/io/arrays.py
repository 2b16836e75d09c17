"""Reading arrays from ``.npy``, ``.npz``, ``.safetensors``, ``.mat``, HDF5 and CSV files.

Nothing is ever unpickled, and HDF5 links to other files are never followed.
"""

import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from deepadmm.io import tensor_files
from deepadmm.io.array_writing import write_arrays as write_arrays
from deepadmm.io.atomic import PathLike
from deepadmm.io.child_decoders import decode_in_child
from deepadmm.io.errors import FormatError, format_library, listing, reading, suggest
from deepadmm.io.limits import check_array
from deepadmm.io.tables.grid import read_grid
from deepadmm.utils.bfloat16 import BFLOAT16, from_bfloat16, is_bfloat16

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
# Only its name can say that a file of 16-bit integers holds the bits of bfloat16.
_BFLOAT16_ENDINGS = (".bf16.npy", ".bfloat16.npy")
_PICKLE_MAGIC = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_PICKLED = "pickled content is refused, since loading it can run code; save a numeric array"
_MATLAB_TYPES = {
    "double": "float64",
    "sparse": "float64",
    "single": "float32",
    "logical": "bool",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_COMPLEX_PARTS = ("real", "imag")


def read_array(
    path: PathLike, *, key: str | None = None, usual: str | None = None, keep_short: bool = False
) -> np.ndarray:
    """Read one array, in native byte order and C order, without scaling its values.

    float32, float64 and complex types are kept. Booleans and numbers of up to 16 bits, including
    bfloat16, become float32, and wider integers become float64. CSV is always 2-D. With
    ``keep_short``, integers of 8 and 16 bits keep their type.

    If an ``.npz``, ``.safetensors`` or ``.mat`` file holds several arrays, ``key`` names one.
    Without ``key``, the array named ``usual`` is read. The other formats ignore both arguments.
    """
    suffix = Path(path).suffix.lower()
    with open(path, "rb") as file:
        magic = file.read(len(npy.MAGIC_PREFIX))
        file.seek(0)
        if suffix in _TEXT_SUFFIXES and magic != npy.MAGIC_PREFIX:
            return read_grid(path, named=False)[0]
        with reading(path, "array file"):
            if magic == npy.MAGIC_PREFIX:
                array = _as_named(_read_npy(file), path)
            elif suffix == tensor_files.SUFFIX and magic:
                array = _map_tensor(file, key, usual)
                check_array(array.shape, _working_type(array.dtype).itemsize)
                array = np.array(array)
            elif magic.startswith(b"PK"):
                array = _read_npz(file, key, usual)
            elif magic.startswith(_PICKLE_MAGIC):
                raise FormatError(_PICKLED)
            elif not magic:
                raise FormatError("the file is empty")
            elif suffix == ".mat" or magic == b"MATLAB":
                array = _read_mat(file, key, usual)
            else:
                raise FormatError("this is not an .npy, .npz, .safetensors, .mat or CSV file")
            array = from_bfloat16(array)
            is_kept = keep_short and array.dtype.kind in "iu" and array.itemsize <= 2
            kind = array.dtype.newbyteorder("=") if is_kept else _working_type(array.dtype)
            return np.asarray(_require_values(array), dtype=kind, order="C")


def map_array(
    path: PathLike, *, key: str | None = None, usual: str | None = None, bfloat16: bool = False
) -> np.ndarray:
    """Read like ``read_array``, but memory-map ``.npy`` and ``.safetensors`` in their stored type.

    NumPy cannot compute with bfloat16, so it is converted to float32. A caller that converts each
    part with ``from_bfloat16`` passes ``bfloat16=True``, and gets the map.
    """
    with open(path, "rb") as file:
        magic = file.read(len(npy.MAGIC_PREFIX))
        is_npy = magic == npy.MAGIC_PREFIX
        if not (is_npy or (magic and Path(path).suffix.lower() == tensor_files.SUFFIX)):
            return read_array(path, key=key, usual=usual)
        with reading(path, "array file"):
            if is_npy:
                _read_npy_header(file)
                array = _as_named(npy.open_memmap(Path(path), mode="r"), path)
            else:
                array = _map_tensor(file, key, usual)
            return _require_values(array if bfloat16 else from_bfloat16(array))


def _working_type(stored: np.dtype) -> np.dtype:
    if stored.hasobject:
        raise FormatError(_PICKLED)
    if is_bfloat16(stored):
        return np.dtype(np.float32)
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize <= 8 else np.complex128)
    if stored.kind not in "biuf":
        raise FormatError(f"the array holds {stored}, not numbers")
    fits_single = stored.itemsize <= (4 if stored.kind == "f" else 2)
    return np.dtype(np.float32 if fits_single else np.float64)


def _require_values(array: np.ndarray) -> np.ndarray:
    if array.size == 0:
        raise FormatError(f"the array is empty: its shape is {array.shape}")
    return array


def _read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """Return the shape, and the bytes per value after conversion."""
    file.seek(0)
    major, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, stored = read_header(file)
    return shape, _working_type(stored).itemsize


def _read_npy(file: IO[bytes]) -> np.ndarray:
    check_array(*_read_npy_header(file))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _as_named(array: np.ndarray, path: PathLike) -> np.ndarray:
    is_bits = array.dtype in (np.dtype("<u2"), np.dtype("<i2"))
    is_declared = Path(path).name.lower().endswith(_BFLOAT16_ENDINGS)
    return array.view(BFLOAT16) if is_bits and is_declared else array


def _map_tensor(file: IO[bytes], key: str | None, usual: str | None) -> np.ndarray:
    tensors = tensor_files.TensorFile(file)
    return tensors.map(_choose(tensors.names, key, usual))


def _read_npz(file: IO[bytes], key: str | None, usual: str | None) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        if any(member.endswith(".pkl") for member in members):  # from torch.save
            raise FormatError(_PICKLED)
        names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        with archive.open(f"{_choose(names, key, usual)}.npy") as member:
            return _read_npy(member)


def _read_mat(file: IO[bytes], key: str | None, usual: str | None) -> np.ndarray:
    from scipy.io import matlab, whosmat

    if matlab.matfile_version(file)[0] == 2:
        return _read_hdf5_mat(file, key, usual)
    variables = {name: (shape, kind) for name, shape, kind in whosmat(file)}
    name, working = _variable({name: kind for name, (_, kind) in variables.items()}, key, usual)
    check_array(variables[name][0], working.itemsize)
    array = decode_in_child(file, "mat", name)[0]["array"]
    # MATLAB stores doubles that happen to be whole as small integers.
    return array if np.iscomplexobj(array) else array.astype(working, copy=False)


def _read_hdf5_mat(file: IO[bytes], key: str | None, usual: str | None) -> np.ndarray:
    """Read a MATLAB v7.3 file, which stores its axes in reverse order."""
    with h5py().File(file) as variables:
        classes = _matlab_classes(variables)
        name, working = _variable(classes, key, usual)
        if classes[name] == "sparse":
            raise FormatError(f"{name!r} is sparse: save full({name}), or use the option '-v7'")
        dataset = numeric_dataset(variables, name)
        check_array(dataset.shape, max(working.itemsize, dataset.dtype.itemsize))
        return as_numbers(dataset[()]).T


def _variable(
    classes: Mapping[str, str], key: str | None, usual: str | None
) -> tuple[str, np.dtype]:
    """Return the name of the requested numeric variable, and the type to convert it to."""
    if key is not None and key in classes and classes[key] not in _MATLAB_TYPES:
        raise FormatError(f"{key!r} is a MATLAB {classes[key]}, not a numeric array")
    name = _choose([name for name in classes if classes[name] in _MATLAB_TYPES], key, usual)
    return name, _working_type(np.dtype(_MATLAB_TYPES[classes[name]]))


def _choose(names: Collection[str], key: str | None, usual: str | None) -> str:
    key = usual if key is None and usual in names else key
    if not names:
        raise FormatError("the file holds no numeric array")
    if key is None and len(names) > 1:
        raise FormatError(
            f"the file holds several arrays ({listing(names)}); choose one by its key"
        )
    if key is not None and key not in names:
        raise FormatError(f"there is no array {key!r}; {suggest(key, names)}")
    return next(iter(names)) if key is None else key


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


def _matlab_classes(file: Any) -> dict[str, str]:
    """Return each variable's class, as ``scipy.io.whosmat`` names it."""
    classes = {}
    for name in file:
        entry = _entry_unless_link(file, name)
        if entry is not None and (kind := entry.attrs.get("MATLAB_class")) is not None:
            kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
            classes[name] = "sparse" if "MATLAB_sparse" in entry.attrs else kind
    return classes


def _entry_unless_link(file: Any, name: str) -> Any:
    return file[name] if isinstance(file.get(name, getlink=True), h5py().HardLink) else None
