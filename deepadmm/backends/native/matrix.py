"""One dense layer, a few samples at a time: ``kernel/matrix_coder.h``."""

import math
from collections.abc import Sequence
from ctypes import c_void_p
from typing import cast

import numpy as np
import torch
from torch import Tensor

from deepadmm.backends.coder import (
    Codes,
    LayerProblem,
    StepNorms,
    StepResult,
    StepSizes,
    select_rows,
)
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import Array, address, spread
from deepadmm.backends.native.base import NativeCoder
from deepadmm.backends.native.library import Kernel
from deepadmm.dictionaries.dense import MatrixOperator, RotatedOperator

# Every small group of samples reads the whole matrix, so it must fit in the last-level cache.
_MAX_BYTES = 8 * 2**20
# One or two samples leave most of a register tile idle, so the matrix must then be small.
_MIN_BATCH, _MAX_BYTES_SMALL_BATCH = 3, 2**19
# Steps use 16-bit atoms until u changes by less than this fraction. Their error is about 2e-4.
_LOW_PRECISION_ABOVE = 3e-3
_DUAL_DOMINANCE = 4.0
# A descent needs D̄ᵀD̄, which costs as much as one step of as many samples as there are atoms.
_MAX_GRAM_BYTES, _ATOMS_PER_SAMPLE = 32 * 2**20, 16
# ADMM nears the support in this many steps, or later with this many atoms for each signal entry.
_EARLY_DESCENT, _LATE_DESCENT, _REDUNDANT = 5, 15, 3
# Only ADMM is proven to converge, so it takes over any sample that is left after this many steps.
_LAST_DESCENT = 50


class MatrixCoder(NativeCoder):
    """Without ``exact``, the first steps round the atoms to 8 or 16 bits.

    With a ``tolerance`` too, each of the next steps is a descent on a sample's working set.
    """

    max_density = 0.6
    min_steps_per_call = 32  # a descent and its measurement must be in the same call

    def __init__(self, kernel: Kernel, layer: LayerProblem, like: Tensor, exact: bool) -> None:
        super().__init__(kernel, [layer], like, exact or like.dtype != torch.float32)
        self._uses_16_bits = not self.exact
        operator = cast(RotatedOperator, layer.operator)
        count, size = layer.shape[1], like.shape[1]
        atoms = np.ascontiguousarray(operator.matrix.numpy(force=True).T)
        eigenvalues = spread(operator.eigenvalues, size, self.dtype)
        l2 = None if layer.l2 is None else spread(layer.l2, count, self.dtype)
        self._descents = range(0) if exact else _descent_steps(layer, like.element_size())
        self._bounds: Array | None = None
        shapes = [self.code_shape] * 2 + [self.signal_shape] * 2
        self.state = [np.empty(shape, self.dtype) for shape in shapes]  # z, u, D̄z and D̄u
        self.make(
            "make_matrix_coder",
            c_void_p(address(atoms, [count, size], self.dtype)),
            c_void_p(address(eigenvalues, [size], self.dtype)),
            c_void_p(address(l2, [count], self.dtype)),
            count,
            size,
            library.State(*map(address, self.state, shapes, [self.dtype] * 4)),
        )

    @staticmethod
    def obstacle(layer: LayerProblem) -> str | None:
        """Return the limit that ``layer`` breaks, or None if this coder can run it."""
        if not isinstance(layer.operator, MatrixOperator):
            return f"it needs a matrix, and the operator is a {type(layer.operator).__name__}"
        if found := layer._replace(l2=None).extras():
            return f"it has no kernel for a dense layer with {found[0]}"
        batch, used = layer.shape[0], layer.operator.matrix.nbytes
        limit = _MAX_BYTES if batch >= _MIN_BATCH else _MAX_BYTES_SMALL_BATCH
        if used <= limit:
            return None
        kibibytes = math.ceil(used / 2**10)
        reason = f"the matrix has {kibibytes:,} KiB, and the limit is {limit // 2**10:,} KiB"
        return reason if batch >= _MIN_BATCH else f"{reason} for fewer than {_MIN_BATCH} samples"

    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        result = super().advance(signal, step_sizes, steps, measure=measure, rows=rows)
        if self._awaits_descent():
            self.needs_fallback = False  # the first codes are much denser than the last
        if self._bounds is None:
            return result
        bounds = torch.from_numpy(self._bounds.astype(self.dtype))
        return result._replace(lower_bound=select_rows(bounds, rows))

    def resume(self, start: Codes, signal: Tensor, step_sizes: StepSizes) -> None:
        (code,), (dual,) = start
        self._uses_16_bits = False
        codes = [self.layers[0].scaled(code), dual]
        signals = map(self.layers[0].operator.synthesise, codes)
        for array, values in zip(self.state, [*codes, *signals], strict=True):
            array[:] = values.numpy(force=True)
        self.for_samples("read_iterate", library.Iterate(), None)

    def _review(self, step_norms: Sequence[StepNorms], step_sizes: StepSizes) -> None:
        if step_norms and not self.exact and not self._awaits_descent():
            (last,) = step_norms
            self._uses_16_bits &= _majority(last.du_sq > _LOW_PRECISION_ABOVE**2 * last.u_sq)
            # Once z has converged, u's error shrinks only by α − 1 per step. α = 1 removes it.
            self.starts_unrelaxed = _majority(last.du_sq > _DUAL_DOMINANCE * last.dz_sq)

    def request_full_step(self) -> None:
        self._uses_16_bits = False

    def unload(self) -> Codes:
        z, u = map(torch.from_numpy, self.state[:2])
        return (z.div_(self.layers[0].norms),), (u,)

    def _awaits_descent(self) -> bool:
        return self.tolerance is not None and self.steps_taken < self._descents.start

    def _scans(self, steps: int, measure: bool) -> Array:
        start, first = self.steps_taken, steps
        self.steps_taken += steps
        # A descent needs a later step of the same call, which measures its result.
        descents = range(0) if self.tolerance is None else self._descents
        if self.steps_taken - 2 in descents and steps > 1:
            first = max(descents.start - start, 0)
        self._bounds = np.zeros(self.batch) if first < steps else None
        bounds = address(self._bounds, [self.batch], np.float64)
        self.plan = library.DescentPlan(
            descents.start - start, first, self.tolerance or 0.0, bounds
        )
        scans = np.full(steps, not self._uses_16_bits)
        is_first_ever = start + first == descents.start  # it needs only rough correlations
        scans[first + is_first_ever :] = True
        return scans


def _descent_steps(layer: LayerProblem, entry_bytes: int) -> range:
    """Return the steps that may be descents."""
    (batch, atoms), size = layer.shape, layer.operator.atom_size
    if atoms**2 * entry_bytes > _MAX_GRAM_BYTES or atoms > _ATOMS_PER_SAMPLE * batch:
        return range(0)
    return range(_LATE_DESCENT if atoms >= _REDUNDANT * size else _EARLY_DESCENT, _LAST_DESCENT)


def _majority(flags: Tensor) -> bool:
    return 2 * int(flags.sum()) > len(flags)
