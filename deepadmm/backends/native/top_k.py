"""The iterations of a ``TopKNet``, in one call: ``kernel/top_k.h``."""

import ctypes
import weakref
from functools import partial

import torch
from torch import Tensor

from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import address, empty_tensor, padded_to
from deepadmm.backends.native.library import Kernel
from deepadmm.backends.top_k import TopKTask
from deepadmm.layers.refit import DAMPING, PASSES
from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.utils.tensors import full_precision

# The kernel squares the encoder's entries. Only a ρ near zero makes them this large.
_LARGEST_ENTRY = 1e12
# A table of all the atoms' products takes up to 64 MiB. Short atoms are quicker to multiply.
_MOST_IN_TABLE, _LEAST_FEATURES = 4096, 256


class PackedEncoder:
    """The encoder in integers. It is only read, so any number of threads may use it."""

    def __init__(self, kernel: Kernel, encoder: Tensor, exact: bool) -> None:
        self.step = 2 * kernel("vector_bytes") // encoder.element_size()
        self.count, self.wide = len(encoder), encoder.shape[1] + -encoder.shape[1] % self.step
        self._rows, self.pointer = self.widened(encoder), ctypes.c_void_p()
        rows = address(self._rows, (self.count, self.wide), torch.float32)
        kernel("make_top_k_encoder", ctypes.byref(self.pointer), rows, self.count, self.wide, exact)
        weakref.finalize(self, kernel, "free_top_k_encoder", self.pointer).atexit = False

    def widened(self, rows: Tensor) -> Tensor:
        return padded_to(rows.detach().resolve_neg(), (len(rows), self.wide)).contiguous()


def obstacle(kernel: Kernel, task: TopKTask, forced: bool) -> str | None:
    if task.signal.dtype != torch.float32 or task.threshold.ndim > 1:
        return "it needs float32, and no weights"
    if kernel.build == "portable" and not forced:
        return "its integer products need AVX2 to be fast"
    is_usable = task.kept.once("is_usable", partial(_is_usable, task.factors.encoder))
    is_finite = (task.signal.detach().sum() + task.threshold.sum()).isfinite()
    return None if is_usable and is_finite else "its values must be finite, and far from overflow"


def run(kernel: Kernel, task: TopKTask) -> SparseCodes:
    factors, refit = task.factors, task.stage.refit
    pack = partial(PackedEncoder, kernel, factors.encoder, task.exact)
    encoder = task.kept.once((kernel, task.exact), pack)
    batch, count, wide, places = len(task.signal), encoder.count, encoder.wide, refit.nonzeros
    atoms, signals = encoder.widened(factors.atoms), encoder.widened(task.signal)
    thresholds = signals.new_zeros(count + -count % encoder.step)
    thresholds[:count] = task.threshold
    values = signals.new_zeros(batch, places)
    codes = SparseCodes(values, torch.zeros_like(values, dtype=torch.int64))
    update, has_several = task.stage.z_update, task.iterations > 1 or task.is_continued
    first = update.first_candidates if has_several else update.candidates
    call = library.TopKCall(
        address(atoms, (count, wide), torch.float32),
        address(_gram_table(task), (count, count), torch.float32),
        address(signals, (batch, wide), torch.float32),
        thresholds.data_ptr(),
        *(each.data_ptr() for each in codes),
        DAMPING * torch.finfo(torch.float32).eps,
        *(batch, wide, first, update.candidates, places, task.iterations, PASSES),
        refit.nonnegative,
        torch.get_num_threads(),
    )
    if batch:
        kernel("run_top_k", encoder.pointer, call)
    return codes


def _gram_table(task: TopKTask) -> Tensor | None:
    """Return the Gram matrix of a frozen network's atoms, if it is worth keeping."""
    atoms = task.factors.atoms
    if not task.is_frozen or len(atoms) > _MOST_IN_TABLE or atoms.shape[1] < _LEAST_FEATURES:
        return None
    return task.kept.once("gram", partial(_gram, atoms))


def _gram(atoms: Tensor) -> Tensor:
    with full_precision(atoms):
        return torch.mm(atoms, atoms.T, out=empty_tensor((len(atoms), len(atoms)), atoms.dtype))


def _is_usable(encoder: Tensor) -> bool:
    least, greatest = encoder.aminmax()
    return bool(torch.maximum(-least, greatest) < _LARGEST_ENTRY)
