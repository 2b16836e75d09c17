"""Writing arrays as ``.npy``, ``.npz``, ``.mat`` and CSV files."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib import format as npy

from deepadmm.io.atomic import PathLike, atomic_write

_SPARSE_MEMBERS = ("format", "shape", "data", "indices", "indptr")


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


def write_sparse_arrays(
    path: Path, arrays: Mapping[str, Any], dense: Mapping[str, np.ndarray]
) -> None:
    """Write COO tensors side by side as one matrix for ``scipy.sparse.load_npz``.

    Each sample is flattened to a row. The entry ``NAME_shape`` holds each tensor's shape.
    ``np.load`` reads it and the ``dense`` arrays.
    """
    from scipy import sparse

    blocks = []
    for array in arrays.values():
        rows, *rest = array.indices().numpy()
        columns = np.ravel_multi_index(tuple(rest), array.shape[1:])
        shape = len(array), math.prod(array.shape[1:])
        blocks.append(sparse.csr_array((array.values().numpy(), (rows, columns)), shape))
    matrix = sparse.hstack(blocks, format="csr")
    members = {name: np.asarray(getattr(matrix, name)) for name in _SPARSE_MEMBERS}
    shapes = {f"{name}_shape": np.array(array.shape) for name, array in arrays.items()}
    write_arrays(path, {**members, **shapes, **dense})
