"""Reading rows from arrays, tensors, files or an iterable of batches, a bounded piece at a time.

A row is a vector along the last axis. An array of shape (sequences, positions, features) gives a
row for each position, sequence by sequence.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from os import PathLike
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils import check_array
from torch import Tensor

from deepadmm.estimators.dictionary.signals import Chunks
from deepadmm.utils.bfloat16 import is_bfloat16, looks_like_bfloat16, share_as_tensor
from deepadmm.utils.memory_maps import memory_map, prefetch_rows, release_pages

Indices = NDArray[np.int64]

# A file is read in pieces of this many entries, and its pages are released after each.
_PIECE = 2**20
_FLOATS = {"float16": torch.half, "float32": torch.float, "float64": torch.double}


class StoredRows:
    """Rows that can be read in any order. They are numbered through all the arrays in turn.

    ``dtype`` is float64 for data that float32 cannot hold, and otherwise float32.
    ``needs_buffer`` is false if scattered rows are cheap to read, as in one array in memory.
    """

    def __init__(self, arrays: Sequence[Any], names: Sequence[Any]) -> None:
        self.arrays, self.names = arrays, names
        self._shapes: list[tuple[int, ...]] = []
        self.needs_buffer, stored = len(arrays) > 1, set()
        for index, name in enumerate(names):
            array = arrays[index]
            _require_rows(array, name, self._shapes[0][-1] if index else None)
            self._shapes.append(tuple(array.shape))
            self.needs_buffer |= memory_map(array) is not None
            stored.add(_stored_type(array))
        self.starts = np.cumsum([0, *(math.prod(shape[:-1]) for shape in self._shapes)])
        self.count: int = int(self.starts[-1])
        self.features: int = self._shapes[0][-1]
        if not self.count:
            raise ValueError(f"{names[0]} has no rows")
        self.dtype = torch.double if torch.double in stored else torch.float
        self.stored_type = stored.pop() if len(stored) == 1 else self.dtype
        _warn_if_bits(arrays[0], names[0])

    def read_stored(self, rows: Indices, out: Tensor | None = None) -> Tensor:
        """Copy rows to the CPU as ``stored_type``. From several arrays, they must be in order."""
        if out is None:
            out = torch.empty(len(rows), self.features, dtype=self.stored_type, device="cpu")
        cuts = [0, *rows.searchsorted(self.starts[1:-1]), len(rows)]
        step = max(_PIECE // self.features, 1)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            array = self.arrays[index]
            if tuple(array.shape) != self._shapes[index]:
                raise ValueError(f"{self.names[index]} changed while it was being read")
            prefetch_rows(array, rows[cuts[index] : cuts[index + 1]] - self.starts[index])
            for begin in range(cuts[index], cuts[index + 1], step):
                end = min(begin + step, cuts[index + 1])
                out[begin:end] = _take(array, rows[begin:end] - self.starts[index])
                release_pages(array)
        return out

    def checked(self, values: Tensor, rows: Indices) -> Tensor:
        """Convert the values of these rows to ``dtype``, and refuse any that is not finite."""
        values = values.to(self.dtype)
        if (bad := _first_bad_row(values)) is not None:
            index = int(self.starts.searchsorted(rows[bad], side="right")) - 1
            row = int(rows[bad] - self.starts[index])
            raise _not_finite(self.names[index], self.arrays[index], row, values[bad])
        return values

    def read(self, rows: Indices) -> Tensor:
        return self.checked(self.read_stored(rows), rows)

    def in_order(self, size: int) -> Iterator[Tensor]:
        """Yield every row once, in batches of ``size``. Only the last batch may be smaller."""
        for start in range(0, self.count, size):
            yield self.read(np.arange(start, min(start + size, self.count)))


class IteratedRows:
    """The rows of a user's iterable of batches. The first batch is read at once, for its width."""

    count = None

    def __init__(self, batches: Iterable[Any]) -> None:
        iterator = iter(batches)
        self._again = () if iterator is batches else batches
        if (first := next(_numbered(iterator), None)) is None:
            raise ValueError("the iterable gave no batches; a generator can be used only once")
        name, batch = first
        _require_rows(batch, name, None)
        _warn_if_bits(batch, name)
        self.features: int = batch.shape[-1]
        self.dtype = torch.promote_types(_stored_type(batch), torch.float)
        self._started: Iterator[Any] | None = chain([batch], iterator)

    def in_order(self, size: int) -> Iterator[Tensor]:
        """Yield one pass in batches of up to ``size``. A used-up iterator yields nothing."""
        batches, self._started = self._started or self._again, None
        for name, batch in _numbered(batches):
            _require_rows(batch, name, self.features)
            count = math.prod(batch.shape[:-1])
            for start in range(0, count, size):
                values = _take(batch, np.arange(start, min(start + size, count))).to(self.dtype)
                release_pages(batch)
                if (bad := _first_bad_row(values)) is not None:
                    raise _not_finite(name, batch, start + bad, values[bad])
                yield values


def row_source(X: Any) -> StoredRows | IteratedRows:
    """Wrap any input of ``RowStream``, without converting a tensor or a NumPy array whole.

    The result has ``features``, ``count``, ``dtype`` and ``in_order``. It is returned unchanged if
    it is passed in again.
    """
    if isinstance(X, (StoredRows, IteratedRows)):
        return X
    if isinstance(X, (str, PathLike)):
        raise ValueError(
            f"X is a path, {X}. Pass np.load(path, mmap_mode='r'), or a list of such arrays. To "
            "read a whole folder, use the command deepadmm learn."
        )
    if isinstance(X, Chunks):
        if X.masks is not None:
            raise ValueError("a mask does not apply to codes with a fixed number of nonzeros")
        names = getattr(X.arrays, "paths", None)
        return StoredRows(X.arrays, names or _list_names(X.arrays))
    is_list = isinstance(X, (list, tuple))
    if is_list and X and getattr(X[0], "ndim", 0) >= 2:
        return StoredRows([_as_array(each) for each in X], _list_names(X))
    is_table = is_list or hasattr(X, "__array__") or issparse(X)
    if isinstance(X, Iterable) and not is_table:
        return IteratedRows(X)
    return StoredRows([_as_array(X)], ["X"])


def _list_names(arrays: Sequence[Any]) -> list[str]:
    return [f"X[{index}]" for index in range(len(arrays))] if len(arrays) > 1 else ["X"]


def _numbered(batches: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    for number, batch in enumerate(batches):
        # A DataLoader gives [rows] or [rows, labels].
        if isinstance(batch, (list, tuple)) and batch and getattr(batch[0], "ndim", 0) >= 2:
            batch = batch[0]
        if isinstance(batch, Mapping):
            raise ValueError(
                f"batch {number} is a dictionary with the keys {list(batch)}. Yield only the "
                "rows, as in (batch[key] for batch in loader)."
            )
        yield f"batch {number}", _as_array(batch)


def _as_array(values: Any) -> Any:
    """Return a tensor or a real NumPy array. Anything else passes scikit-learn's checks first."""
    if isinstance(values, (list, tuple)) and values and isinstance(values[0], Tensor):
        values = torch.stack(list(values))
    if isinstance(values, Tensor):
        if values.is_complex() or values.layout != torch.strided:
            raise ValueError("the rows must be a real, dense tensor")
        return values.detach()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    is_array = isinstance(values, np.ndarray) and not isinstance(values, np.matrix)
    if is_array and (values.dtype.kind in "biuf" or is_bfloat16(values.dtype)):
        return values
    return check_array(values, dtype="numeric", allow_nd=True, ensure_all_finite=False)


def _require_rows(array: Any, name: Any, features: int | None) -> None:
    shape = tuple(array.shape)
    if len(shape) > 1 and not shape[-1]:  # scikit-learn's checks ask for these words
        raise ValueError(
            f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    if len(shape) not in (2, 3):
        raise ValueError(
            f"{name} has shape {shape}. Reshape your data to (rows, features) or (sequences, "
            "positions, features)."
        )
    if features not in (None, shape[-1]):
        raise ValueError(f"{name} has {shape[-1]} features, but the first had {features}")


def _warn_if_bits(array: Any, name: Any) -> None:
    if isinstance(array, np.ndarray) and looks_like_bfloat16(array[:16, ..., :256]):
        warnings.warn(
            f"{name} holds {array.dtype}, and is read as integers, but its values look like the "
            "bits of bfloat16. If they are, end each file's name in .bf16.npy, or pass the array "
            "as array.view('V2').",
            stacklevel=1,
        )


def _stored_type(array: Any) -> torch.dtype:
    """Return the narrowest floating-point type that the values are kept in."""
    if isinstance(array, Tensor):
        if array.dtype in (torch.bfloat16, *_FLOATS.values()):
            return array.dtype
        return torch.float if array.element_size() <= 2 else torch.double
    if is_bfloat16(array.dtype):
        return torch.bfloat16
    return _FLOATS.get(array.dtype.name, torch.float if array.itemsize <= 2 else torch.double)


def _take(array: Any, rows: Indices) -> Tensor:
    """Copy rows to the CPU. A slice such as ``array[:, 1:]`` cannot be flattened without a copy."""
    index = np.divmod(rows, array.shape[1]) if array.ndim == 3 else (rows,)
    if isinstance(array, Tensor):
        places = tuple(torch.from_numpy(each).to(array.device) for each in index)
        return (array[places] if places[1:] else array.index_select(0, places[0])).cpu()
    values = np.asarray(array)[index]
    if is_bfloat16(values.dtype) or (values.dtype.isnative and values.dtype.name in _FLOATS):
        return share_as_tensor(values)
    return torch.from_numpy(values.astype(np.float64))


def _first_bad_row(values: Tensor) -> int | None:
    # A sum is several times faster than isfinite, but it can overflow on finite values.
    if math.isfinite(values.sum()) or (finite := values.isfinite().all(1)).all():
        return None
    return int(finite.byte().argmin())


def _not_finite(name: Any, array: Any, row: int, values: Tensor) -> ValueError:
    place = f"row {row}"
    if array.ndim == 3:
        place = "sequence {}, position {}".format(*divmod(row, array.shape[1]))
    if values.isnan().any():
        return ValueError(f"{name} contains NaN in {place}")
    hint = ". float16 overflows above 65,504: save the rows as bfloat16 or float32."
    is_half = _stored_type(array) == torch.half
    return ValueError(f"{name} contains infinity in {place}{hint if is_half else ''}")
