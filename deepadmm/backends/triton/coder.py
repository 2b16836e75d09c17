"""The coder of one layer with the ℓ1 penalty, on the kernel in ``kernels/l1.py``."""

from abc import abstractmethod
from typing import NamedTuple, cast

import torch
from torch import Tensor
from triton import cdiv

from deepadmm.backends.coder import (
    Coder,
    Codes,
    LayerProblem,
    StepNorms,
    StepResult,
    StepSizes,
    select_rows,
)
from deepadmm.backends.triton import tuning
from deepadmm.backends.triton.kernels.l1 import iterate_filters, iterate_matrix
from deepadmm.backends.triton.products import Filters, Precision
from deepadmm.dictionaries.dense import MatrixOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.utils.tensors import per_sample, squared_norm


class _Launch(NamedTuple):
    """The tensors of one launch. ``kernels/l1.py`` describes them."""

    w: Tensor
    output: Tensor | None
    sums: Tensor | None
    multiplier: Tensor | None
    bounds: Tensor
    scalars: Tensor


class TritonCoder(Coder):
    """It stores only w, as (batch, *size, atoms), with the thresholds that split it into z and u.

    The codes start from zero, and the dictionary is overcomplete and the same in every step.
    """

    # The number of parts into which the kernel divides the sums over a row.
    parts = 1

    def __init__(self, layer: LayerProblem, like: Tensor) -> None:
        super().__init__([layer])
        self.w = like.new_zeros(layer.shape[0], *layer.shape[2:], layer.shape[1])
        self.betas = like.new_ones(len(self.w))
        self.bounds: Tensor | None = None  # None while w is zero

    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        ridge, w = self.ridge_for(step_sizes, rows), select_rows(self.w, rows)
        signal = select_rows(signal, rows).contiguous()
        bounds, alpha = step_sizes.bounds.expand(w.shape[-1]), step_sizes.alpha.expand(len(w))
        betas, gains = (
            select_rows(each, rows).expand(len(w))
            for each in (step_sizes.beta, step_sizes.dual_scale)
        )
        later = bounds.repeat(2), torch.stack([betas, betas, torch.ones_like(alpha), alpha], 1)
        step, residual, sums = later, signal, None
        output = self._new_output(signal)
        with torch.cuda.device_of(w):
            if self.bounds is not None:
                scalars = torch.stack([select_rows(self.betas, rows), betas, gains, alpha], 1)
                step = torch.cat([self.bounds, bounds]), scalars
                self._launch(_Launch(w, output, None, None, *step))
                residual = self._residual(output, signal)
            for remaining in reversed(range(steps)):
                multiplier = ridge.inverse(residual)
                if measure and not remaining:
                    sums = w.new_empty(self.parts, 6, len(w), w.shape[1:-1].numel())
                is_read = measure or remaining > 0
                self._launch(_Launch(w, output if is_read else None, sums, multiplier, *step))
                step, residual = later, self._residual(output, signal) if is_read else signal

        self.bounds = bounds
        if rows is None:
            self.betas = betas
        else:
            self.betas, self.w[rows] = self.betas.index_copy(0, rows, betas), w
        fit = signal.addcmul(per_sample(ridge.rho, signal), multiplier, value=-1)
        if sums is None:
            return StepResult(fit)
        *norms, penalty = sums.sum((0, 3))
        block = StepNorms._make([*norms, torch.zeros_like(penalty)])
        return StepResult(fit, signal - residual, squared_norm(residual), penalty, [block])

    def unload(self) -> Codes:
        assert self.bounds is not None
        layer, upper = self.layers[0], self.bounds / per_sample(self.betas, self.w)
        dual = self.w.neg().clamp_(-upper, None if layer.one_sided else upper)
        code = self.w.add_(dual).div_(layer.norms)
        return (code.movedim(-1, 1),), (dual.movedim(-1, 1),)

    @abstractmethod
    def _launch(self, tensors: _Launch) -> None: ...

    @abstractmethod
    def _new_output(self, signal: Tensor) -> Tensor: ...

    @abstractmethod
    def _residual(self, output: Tensor, signal: Tensor) -> Tensor:
        """Return ``signal − D̄v``, for the code v that the kernel's output stands for."""


class TritonMatrixCoder(TritonCoder):
    """The kernel does the analysis, and PyTorch the synthesis."""

    def __init__(self, layer: LayerProblem, like: Tensor) -> None:
        super().__init__(layer, like)
        self.precision = Precision.current(like, of_convolutions=False)
        matrix = cast(MatrixOperator, layer.operator).matrix
        self.atoms, self.matrix = self.precision.operand(matrix.T), matrix.to(self.precision.dtype)
        self.parts = 4 * cdiv(len(self.atoms), tuning.MATRIX_ATOMS)

    def _launch(self, tensors: _Launch) -> None:
        w, output, sums, multiplier, *step = tensors
        if multiplier is not None:
            multiplier = multiplier.to(self.precision.dtype).contiguous()
        iterate_matrix[tuning.MATRIX.programs(len(w)) * self.parts // 4,](
            *(w, output, sums, multiplier, self.atoms, *step, len(w), *self.atoms.shape),
            ONE_SIDED=self.layers[0].one_sided,
            ATOM_BLOCK=tuning.MATRIX_ATOMS,
            SIZE_BLOCK=tuning.MATRIX_ENTRIES,
            PRECISION=self.precision.name,
            **tuning.MATRIX.options(),
        )

    def _new_output(self, signal: Tensor) -> Tensor:
        return self.atoms.new_empty(len(signal), len(self.atoms))

    def _residual(self, output: Tensor, signal: Tensor) -> Tensor:
        return signal - output @ self.matrix.T


class TritonFilterCoder(TritonCoder):
    """The kernel does the analysis and the synthesis, so the prior is never stored."""

    def __init__(self, layer: LayerProblem, like: Tensor) -> None:
        super().__init__(layer, like)
        self.filters = Filters(cast(PolyphaseOperator, layer.operator), like)

    def _launch(self, tensors: _Launch) -> None:
        w, output, sums, multiplier, *step = tensors
        filters, sizes = self.filters, self.filters.sizes(len(w))
        multiplier = None if multiplier is None else multiplier.contiguous()
        iterate_filters[tuning.FILTERS.programs(sizes[0]),](
            *(w, output, sums, multiplier, filters.matrix, *step, *sizes),
            ONE_SIDED=self.layers[0].one_sided,
            **filters.kernel,
            **filters.blocks,
            **tuning.FILTERS.options(),
        )

    def _new_output(self, signal: Tensor) -> Tensor:
        return self.filters.new_patches(len(signal), tuning.FILTERS)

    def _residual(self, output: Tensor, signal: Tensor) -> Tensor:
        return self.filters.summed(output, signal, subtract=True)
