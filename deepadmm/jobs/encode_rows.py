"""The ``encode`` command for a ``TopKNet``. It reads and writes one batch of rows at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csr_array
from tqdm import tqdm

from deepadmm.data.stream import SignalFiles
from deepadmm.estimators.dictionary.row_sources import StoredRows
from deepadmm.io.array_streams import write_rows, write_sparse_rows
from deepadmm.network import TopKNet

# This bounds both the x-update's (rows, atoms) and the refit's (rows, nonzeros, features).
_ENTRIES_PER_BATCH = 2**24


def encode_rows(
    network: TopKNet, files: SignalFiles, output: Path, *, sparse: bool
) -> tuple[tuple[int, int], int]:
    """Write the codes of a frozen network. Return their shape, and the number of nonzeros."""
    source, atoms = StoredRows(files, files.paths), network.dictionaries[0].atoms()
    if source.features != atoms.shape[1]:
        raise ValueError(
            f"{files.paths[0]} has rows of {source.features} features, but the model takes "
            f"{atoms.shape[1]}"
        )
    shape, nonzeros = (source.count, len(atoms)), 0
    size = max(_ENTRIES_PER_BATCH // max(len(atoms), network.nonzeros * source.features), 1)

    def batches() -> Iterator[csr_array]:
        nonlocal nonzeros
        is_short = source.count <= size
        with tqdm(total=source.count, unit="row", leave=False, disable=is_short or None) as bar:
            for rows in source.in_order(size):
                codes = network.encode_sparse(rows.to(atoms)).to_scipy(len(atoms))
                nonzeros += codes.nnz
                bar.update(len(rows))
                yield codes

    dtype = np.dtype(np.float64 if atoms.dtype == torch.double else np.float32)
    if sparse:
        write_sparse_rows(output, "codes", batches(), shape, dtype)
    else:
        write_rows(output, "codes", (each.toarray() for each in batches()), shape, dtype)
    return shape, nonzeros
