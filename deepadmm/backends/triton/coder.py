"""The coder of one layer with the ℓ1 penalty, on the kernel in ``kernels/l1.py``."""

from abc import abstractmethod
from typing import cast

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
from deepadmm.backends.triton.kernels.l1 import iterate_filters, iterate_matrix
from deepadmm.backends.triton.products import Filters, Precision
from deepadmm.dictionaries.dense import MatrixOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.utils.tensors import per_sample, squared_norm

Maybe, Pair = Tensor | None, tuple[Tensor, Tensor]
TUNE = {"matrix": (128, 128, 32, 8, 3, None), "filters": (64, 4, 1)}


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
                self._launch(w, output, None, None, step)
                residual = self._residual(output, signal)
            for remaining in reversed(range(steps)):
                multiplier = ridge.inverse(residual)
                if measure and not remaining:
                    sums = w.new_empty(self.parts, 6, len(w), w.shape[1:-1].numel())
                has_output = measure or remaining > 0
                self._launch(w, output if has_output else None, sums, multiplier, step)
                step, residual = later, self._residual(output, signal) if has_output else signal

        self.bounds = bounds
        if rows is None:
            self.betas = betas
        else:
            self.betas, self.w[rows] = self.betas.index_copy(0, rows, betas), w
        fit = signal.addcmul(per_sample(ridge.rho, signal), multiplier, value=-1)
        if sums is None:
            return StepResult(fit)
        *norms, penalty = sums.sum((0, 3))
        block = StepNorms(*norms, torch.zeros_like(penalty))  # type: ignore[call-arg]
        return StepResult(fit, signal - residual, squared_norm(residual), penalty, [block])

    def unload(self) -> Codes:
        assert self.bounds is not None
        layer, upper = self.layers[0], self.bounds / per_sample(self.betas, self.w)
        dual = self.w.neg().clamp_(-upper, None if layer.one_sided else upper)
        code = self.w.add_(dual).div_(layer.norms)
        return (code.movedim(-1, 1),), (dual.movedim(-1, 1),)

    @abstractmethod
    def _launch(self, w: Tensor, output: Maybe, sums: Maybe, multiplier: Maybe, step: Pair) -> None:
        """Run the kernel. ``step`` holds its bounds and its scalars."""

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
        self.parts = 4 * cdiv(len(self.atoms), TUNE["matrix"][1])

    def _launch(self, w: Tensor, output: Maybe, sums: Maybe, multiplier: Maybe, step: Pair) -> None:
        rows, atoms, size, warps, stages, regs = TUNE["matrix"]
        if multiplier is not None:
            multiplier = multiplier.to(self.precision.dtype).contiguous()
        iterate_matrix[cdiv(len(w), rows) * self.parts // 4,](
            *(w, output, sums, multiplier, self.atoms, *step, len(w), *self.atoms.shape),
            ONE_SIDED=self.layers[0].one_sided,
            PRECISION=self.precision.name,
            ROW_BLOCK=rows, ATOM_BLOCK=atoms, SIZE_BLOCK=size, num_warps=warps, num_stages=stages, maxnreg=regs,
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

    def _launch(self, w: Tensor, output: Maybe, sums: Maybe, multiplier: Maybe, step: Pair) -> None:
        rows, warps, stages = TUNE["filters"]
        filters, sizes = self.filters, self.filters.sizes(len(w))
        multiplier = None if multiplier is None else multiplier.contiguous()
        iterate_filters[cdiv(sizes[0], rows),](
            *(w, output, sums, multiplier, filters.matrix, *step, *sizes),
            ONE_SIDED=self.layers[0].one_sided,
            **filters.kernel,
            **filters.blocks,
            ROW_BLOCK=rows, num_warps=warps, num_stages=stages,
        )

    def _new_output(self, signal: Tensor) -> Tensor:
        return self.filters.new_patches(len(signal), TUNE["filters"][0])

    def _residual(self, output: Tensor, signal: Tensor) -> Tensor:
        return self.filters.summed(output, signal, subtract=True)
