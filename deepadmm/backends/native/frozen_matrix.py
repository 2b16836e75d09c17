"""A few samples through one frozen dense layer, in one call: ``kernel/frozen_matrix.h``."""

import ctypes
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.base import ForwardPass, SmallBatchRunner
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import padded_to
from deepadmm.backends.native.library import Kernel
from deepadmm.backends.recurrence import coefficients
from deepadmm.dictionaries.dense import MatrixOperator, RotatedOperator
from deepadmm.layers.z_update import penalty_of

# In multiplications. Beyond this, the threads and register tiles of a coder repay its set-up.
_MOST_WORK = 2**25


class FrozenMatrix(SmallBatchRunner):
    """Holds each iteration's eigenbasis, thresholds and scalars, padded to whole SIMD vectors."""

    name = "native"

    def __init__(self, kernel: Kernel, task: ForwardPass) -> None:
        signal = task.start.signal
        steps = list(coefficients(task, range(task.iterations), task.start.rho))
        owners = steps if "dictionary" in task.untied else steps[:1]
        bases = [
            _eigenbasis(cast(MatrixOperator, each.factors.ridges[0].operator)) for each in owners
        ]
        (size, rank), atoms = bases[0].basis.shape, bases[0].matrix.shape[1]
        lanes = kernel("vector_bytes") // signal.element_size()

        def table(rows: Sequence[Tensor], fill: float = 0.0) -> Tensor:
            shape = len(rows), *(length + -length % lanes for length in rows[0].shape)
            return padded_to(torch.stack(list(rows)).to(signal), shape, fill).contiguous()

        self._tables = [
            table([each.basis.T for each in bases]),
            table([each.matrix.T for each in bases]),
            table([each.eigenvalues for each in bases]),
            table([each.factors.norms[0] for each in owners], 1.0),
            table([each.step * each.threshold for each in steps]),
            torch.stack(
                [torch.stack([each.factors.rho, each.alpha, each.gain]) for each in steps]
            ).to(signal),
        ]
        one_sided = penalty_of(task.stages[0].z_updates[0]).nonnegative
        sizes = size, rank, atoms, len(bases), len(steps), one_sided, signal.dtype == torch.float64
        layer = library.FrozenLayer(*(each.data_ptr() for each in self._tables), *sizes)
        self._kernel, self._layer = kernel, ctypes.pointer(layer)
        self._shape, self._dtype, self._atoms = signal.shape[1:], signal.dtype, atoms
        self.largest_batch = max(_MOST_WORK // (len(steps) * rank * atoms), 2)

    @staticmethod
    def suits(task: ForwardPass) -> bool:
        """True for one plain, finite, dense layer with neither a measurement nor a smooth part."""
        if not (task.is_plain() and task.from_zero) or task.observation.measurement is not None:
            return False
        ridges = [factors.ridges[0] for _, factors in task.factorised(range(task.iterations))]
        return all(
            isinstance(ridge.operator, MatrixOperator)
            and ridge.smooth is None
            and bool(ridge.operator.matrix.isfinite().all())
            for ridge in ridges
        )

    def run(self, signal: Tensor, *, decode: bool) -> Tensor | None:
        if signal.shape[1:] != self._shape or signal.dtype != self._dtype or not signal.is_cpu:
            raise ValueError("The native kernel was packed for another kind of signal.")
        signal, batch = signal.resolve_neg().contiguous(), signal.shape[0]
        result = torch.empty_like(signal) if decode else signal.new_empty(batch, self._atoms)
        outputs = (0, result.data_ptr()) if decode else (result.data_ptr(), 0)
        is_finite = self._kernel(
            "run_frozen_matrix", self._layer, batch, signal.data_ptr(), *outputs
        )
        return result if is_finite else None


def _eigenbasis(operator: MatrixOperator) -> RotatedOperator:
    """It is computed only once, so it can afford float64."""
    exact = MatrixOperator(operator.matrix.double(), operator.signal_shape)
    return cast(RotatedOperator, exact.for_any_rho())
