"""Codes that are stored as a fixed number of entries for each sample."""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.utils.func_transforms import runs_eagerly


class SparseCodes(NamedTuple):
    """Sample i has the code ``values[i, j]`` for the atom ``indices[i, j]``.

    Both tensors are (batch, places), in no particular order. An unused place has the value zero,
    and its index means nothing. No atom has two nonzero places in one sample.
    """

    values: Tensor
    indices: Tensor

    def to_dense(self, atoms: int) -> Tensor:
        """Return the codes as (batch, atoms)."""
        dense = self.values.new_zeros(self.values.shape[0], atoms)
        return dense.scatter_add(1, self.indices, self.values)

    def to_scipy(self, atoms: int) -> Any:
        """Return the codes as a SciPy CSR array of shape (batch, atoms), with no stored zeros."""
        from scipy.sparse import csr_array  # It is slow to load.

        values, indices = (each.numpy(force=True) for each in self)
        is_used = values != 0
        starts = np.concatenate([[0], is_used.sum(1).cumsum()])
        # scikit-learn's estimators take only 32-bit indices.
        kind = np.int32 if max(starts[-1], atoms) < 2**31 else np.int64
        parts = values[is_used], indices[is_used].astype(kind), starts.astype(kind)
        return csr_array(parts, (len(values), atoms)).sorted_indices()


def synthesise(codes: SparseCodes, atoms: Tensor) -> Tensor:
    """Return ``Dz``, (batch, features), from only the active rows of ``atoms``."""
    values, indices = codes.values.to(atoms.dtype), codes.indices
    # embedding_bag is the faster form, but it has only first derivatives, in reverse mode.
    if runs_eagerly() and not (torch.is_grad_enabled() and _needs_gradient(values, atoms)):
        return F.embedding_bag(indices, atoms.contiguous(), per_sample_weights=values, mode="sum")
    return (values[:, None] @ F.embedding(indices, atoms))[:, 0]


def _needs_gradient(*tensors: Tensor) -> bool:
    return any(each.requires_grad for each in tensors)
