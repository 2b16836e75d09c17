"""Writing a matrix that arrives a batch of rows at a time, and may be larger than memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy.sparse import csr_array

from deepadmm.io.array_writing import check_array_output, write_arrays
from deepadmm.io.atomic import atomic_write


def write_rows(
    path: Path, name: str, batches: Iterable[np.ndarray], shape: tuple[int, int], dtype: np.dtype
) -> None:
    """Write the file that ``write_arrays`` would. Only a ``.mat`` file is held in memory."""
    check_array_output(path)
    suffix = path.suffix.lower()
    if suffix == ".mat":
        if shape[0] * shape[1] * dtype.itemsize >= 2**31:
            raise ValueError(f"{path}: a .mat file holds arrays under 2 GiB; use .npz")
        write_arrays(path, {name: np.concatenate(list(batches))})
        return
    with atomic_write(path) as temporary, ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(temporary.open("wb"))
        if suffix == ".npz":
            archive = stack.enter_context(zipfile.ZipFile(file, "w"))
            file = stack.enter_context(_member(archive, name))
        if suffix != ".csv":
            _write_header(file, shape, dtype)
        for batch in batches:
            if suffix == ".csv":
                np.savetxt(file, batch, fmt="%s", delimiter=",")
            else:
                file.write(batch.astype(dtype, copy=False).tobytes())


def write_sparse_rows(
    path: Path, name: str, batches: Iterable[csr_array], shape: tuple[int, int], dtype: np.dtype
) -> None:
    """Write the file that ``write_sparse_arrays`` would, for ``scipy.sparse.load_npz``.

    An array's header holds its length, so the parts wait in temporary files beside the output.
    """
    check_array_output(path, sparse=True)
    types = {"data": dtype, "indices": np.dtype(np.int32), "indptr": np.dtype(np.int64)}
    with atomic_write(path) as temporary, ExitStack() as stack:
        parts = {
            key: stack.enter_context(tempfile.TemporaryFile(dir=temporary.parent)) for key in types
        }
        parts["indptr"].write(np.int64(0).tobytes())
        stored = 0
        for batch in batches:
            ends = batch.indptr[1:].astype(np.int64) + stored
            for key, values in ("data", batch.data), ("indices", batch.indices), ("indptr", ends):
                parts[key].write(values.astype(types[key], copy=False).tobytes())
            stored += batch.nnz
        archive = stack.enter_context(zipfile.ZipFile(temporary, "w"))
        for key, value in ("format", "csr"), ("shape", shape), (f"{name}_shape", shape):
            with _member(archive, key) as file:
                npy.write_array(file, np.asarray(value))
        for key, part in parts.items():
            with _member(archive, key) as file, part:
                _write_header(file, (part.tell() // types[key].itemsize,), types[key])
                part.seek(0)
                shutil.copyfileobj(part, file)


@contextmanager
def _member(archive: zipfile.ZipFile, name: str) -> Iterator[IO[bytes]]:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        yield file


def _write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)
