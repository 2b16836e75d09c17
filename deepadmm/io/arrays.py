"""Numeric arrays in ``.npy``, ``.npz``, ``.mat`` and CSV files. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import IO

import numpy as np
from numpy.lib import format as npy

from deepadmm.io.atomic import PathLike, atomic_write
from deepadmm.io.child_decoders import decode_in_child
from deepadmm.io.errors import FormatError, listing, reading, suggest
from deepadmm.io.hdf5 import as_numbers, h5py, matlab_classes, numeric_dataset
from deepadmm.io.limits import check_array
from deepadmm.io.tables.grid import read_grid

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_PICKLE_MAGIC = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_PICKLED = "pickled content is refused, since loading it can run code; save a numeric array"
_MATLAB_TYPES = {
    "double": "float64",
    "sparse": "float64",
    "single": "float32",
    "logical": "bool",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}


def read_array(path: PathLike, *, key: str | None = None, usual: str | None = None) -> np.ndarray:
    """Read one array, in native byte order and C order, without scaling its values.

    float32, float64 and complex types are kept. Booleans and numbers of up to 16 bits become
    float32, and wider integers become float64. CSV is always 2-D.

    If an ``.npz`` or ``.mat`` file holds several arrays, ``key`` names one. Without ``key``, the
    array named ``usual`` is read. The other formats hold one array, and ignore both arguments.
    """
    suffix = Path(path).suffix.lower()
    with open(path, "rb") as file:
        magic = file.read(len(npy.MAGIC_PREFIX))
        file.seek(0)
        if suffix in _TEXT_SUFFIXES and magic != npy.MAGIC_PREFIX:
            return read_grid(path, named=False).values
        with reading(path, "array file"):
            if magic == npy.MAGIC_PREFIX:
                array = _read_npy(file)
            elif magic.startswith(b"PK"):
                array = _read_npz(file, key, usual)
            elif magic.startswith(_PICKLE_MAGIC):
                raise FormatError(_PICKLED)
            elif not magic:
                raise FormatError("the file is empty")
            elif suffix == ".mat" or magic == b"MATLAB":
                array = _read_mat(file, key, usual)
            else:
                raise FormatError("this is not an .npy, .npz, .mat or CSV file")
            return np.asarray(_require_values(array), dtype=_working_type(array.dtype), order="C")


def map_array(path: PathLike, *, key: str | None = None, usual: str | None = None) -> np.ndarray:
    """Read like ``read_array``, but memory-map an ``.npy`` file of any size in its stored type."""
    with open(path, "rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
            return read_array(path, key=key, usual=usual)
        with reading(path, "array file"):
            _read_npy_header(file)
            return _require_values(npy.open_memmap(Path(path), mode="r"))


def check_array_output(path: PathLike, count: int = 1, *, sparse: bool = False) -> None:
    """Reject a suffix whose format cannot hold ``count`` arrays."""
    suffix = Path(path).suffix.lower()
    if sparse and suffix != ".npz":
        raise ValueError(f"{path}: sparse arrays are written as .npz")
    if suffix not in (".npy", ".npz", ".mat", ".csv"):
        raise ValueError(f"{path}: arrays are written as .npy, .npz, .mat or .csv")
    if count != 1 and suffix in (".npy", ".csv"):
        raise ValueError(f"{path}: {suffix} holds one array, not {count}; use .npz or .mat")


def write_arrays(path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    """Write atomically. ``.npz`` and ``.mat`` hold any number of arrays, ``.npy`` and CSV one."""
    check_array_output(path, len(arrays))
    suffix = Path(path).suffix.lower()
    for name, array in arrays.items():
        if suffix == ".csv" and (array.ndim not in (1, 2) or np.iscomplexobj(array)):
            raise ValueError(
                f"{path}: CSV holds a real matrix, not {array.dtype} of shape {array.shape}; "
                "use .npy, .npz or .mat"
            )
        if suffix == ".mat" and not re.fullmatch(r"[A-Za-z]\w{0,30}", name, re.ASCII):
            raise ValueError(f"{path}: {name!r} is not a valid MATLAB name")
        if suffix == ".mat" and array.nbytes >= 2**31:
            raise ValueError(f"{path}: a .mat file holds arrays under 2 GiB; use .npz")
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)  # type: ignore[arg-type]
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, dict(arrays))
        elif suffix == ".npy":
            # With a real file, NumPy writes from C, and can miss a disk that fills at the end.
            (array,) = arrays.values()
            npy.write_array(SimpleNamespace(write=file.write), array, allow_pickle=False)
        else:
            (array,) = arrays.values()
            np.savetxt(file, array, fmt="%s", delimiter=",")


def _working_type(stored: np.dtype) -> np.dtype:
    if stored.hasobject:
        raise FormatError(_PICKLED)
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
        classes = matlab_classes(variables)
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
