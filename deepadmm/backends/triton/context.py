"""The fused recurrence under a ``Context``, on the kernels in ``kernels/context.py``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from deepadmm.backends.base import ForwardPass
from deepadmm.backends.cache import Kept
from deepadmm.backends.inference import dual_gain
from deepadmm.backends.recurrence import Coefficients, Iterate
from deepadmm.backends.triton import tuning
from deepadmm.backends.triton.kernels import context as kernels
from deepadmm.backends.triton.products import Filters, Precision, block_for
from deepadmm.backends.triton.ridge import TritonRidge
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.layers import ADMMState
from deepadmm.layers.z_update import penalty_of
from deepadmm.penalties.context import Context


class _Weights(NamedTuple):
    """One iteration's parameters, in the order and the layout that each kernel takes them.

    ``gain`` is the factor on the dual in the next iteration's prior.
    """

    gather: tuple[Tensor, Tensor]
    spread: list[tuple[Tensor, Tensor, int]]
    scatter: tuple[Tensor, ...]
    gain: Tensor


def _weights_of(now: Coefficients, context: Context, precision: Precision) -> _Weights:
    assert now.scales is not None
    gather, scatter, convolutions = context.gather, context.scatter, cast(Any, context.spread)
    gains, slopes, usual = (v.flatten().expand(len(scatter.bias)).contiguous() for v in now.scales)
    spread = [
        (precision.operand(each.weight.permute(2, 3, 0, 1)), each.bias, each.dilation)
        for each in convolutions
    ]
    return _Weights(
        (precision.operand(gather.weight.flatten(1) * gains), gather.bias),
        spread,
        (precision.operand(scatter.weight), scatter.bias, slopes, usual),
        dual_gain(now.stage) * torch.ones_like(now.alpha),
    )


class TritonIterate(Iterate):
    """It runs all the iterations of a pass, from zero, with one dictionary and one ρ.

    The last kernel of an iteration stores the patches of the next iteration's prior. They are those
    of z instead in the last iteration, and under a learned z₀-update, which needs D̄z.
    """

    def __init__(self, task: ForwardPass, state: ADMMState) -> None:
        super().__init__(task, state)
        self.task, self.remaining = task, task.iterations
        self._kept = Kept() if task.kept is None else task.kept
        self._precision = Precision.current(state.signal, of_convolutions=True)
        (ridge,) = task.factors(task.stages[0]).ridges
        operator = cast(PolyphaseOperator, ridge.operator)
        self.solve = self._once(ridge, partial(TritonRidge, ridge, operator))
        self.filters = self._once(operator, partial(Filters, operator, state.signal))
        self._zero = self._once("zero", partial(state.signal.new_zeros, ()))
        self._packed: tuple[Tensor, Tensor] | None = None

    def advance(self, signal: Tensor) -> Tensor:
        if self._packed is None or self._packed[0] is not signal:
            self._packed = signal, self.ridge.operator.pack(signal).contiguous()
        residual = packed = self._packed[1]
        if self.w is not None:
            residual = self.filters.summed(self._patches, packed, subtract=True)
        multiplier, self.remaining = self.solve(residual), self.remaining - 1
        self._step(multiplier, self.now.mix[:, 1], for_prior=self.remaining > 0)
        if self.task.observation.measurement is not None:
            return packed.addcmul(self.ridge.rho, multiplier, value=-1)
        if not self.remaining:
            fit = self.filters.summed(self._patches, packed, subtract=False)
            self.fits = fit, fit  # nothing reads D̄w after the last iteration
        return packed  # without a measurement, nothing reads D̄x

    def update_codes(self, residual: Tensor, mix: Tensor | None) -> tuple[Tensor, Tensor]:
        multiplier = self.solve(residual)
        self._step(multiplier, mix, for_prior=False)
        fit = self.filters.summed(self._patches, multiplier, subtract=False)
        return fit, self.now.alpha * self.ridge.operator.gram(multiplier)

    def _once(self, key: object, compute: Callable[[], Any]) -> Any:
        """A frozen network keeps the result, but the TF32 flags may change between its calls."""
        return self._kept.once((key, self._precision), compute)

    def _step(self, multiplier: Tensor, mix: Tensor | None, *, for_prior: bool) -> None:
        """Set z, w, the feature maps and the patches. ``mix`` is (2, [batch,] 1, ...)."""
        now, filters, batch = self.now, self.filters, len(multiplier)
        context = cast(Context, penalty_of(now.stage.z_updates[0]))
        weights = self._once(now.stage, partial(_weights_of, now, context, self._precision))
        new = partial(filters.matrix.new_empty, batch, filters.height, filters.width)
        launch = partial(_launch, filters.sizes(batch), context.width)

        mixing: tuple[Any, ...] = None, None, 0
        if self.w is None:
            self.z, self.w = (new(len(filters.matrix)).movedim(-1, 1) for _ in range(2))
        else:
            of_z, of_w = cast(Tensor, mix).reshape(2, -1).expand(2, batch)
            mixing = of_z, of_w, of_z.stride(0)
        old_maps, maps = None, new(context.width)
        if context.remembers and self.memory is not None:
            old_maps = self.memory.movedim(1, -1).contiguous()
        tensors = self.z, self.w, maps, old_maps, multiplier, filters.matrix, now.alpha
        constants = filters.kernel | filters.blocks
        launch(kernels.gather, tuning.GATHER, *tensors, *mixing, *weights.gather, **constants)

        for convolution in weights.spread[:-1]:
            old_maps, maps = maps, new(context.width)
            constants = {"PRECISION": self._precision.name}
            launch(kernels.spread, tuning.SPREAD, maps, old_maps, *convolution, **constants)

        old_maps, maps = maps, new(context.width)
        self._patches = filters.new_patches(batch, tuning.SHRINK)
        launch(
            *(kernels.shrink, tuning.SHRINK, self.z, self.w, self._patches, maps, old_maps),
            *(*weights.spread[-1], *weights.scatter, filters.matrix),
            weights.gain if for_prior else self._zero,
            TAPS=filters.matrix.shape[1],
            ONE_SIDED=context.nonnegative,
            **filters.blocks,
        )
        self.memory = maps.movedim(-1, 1)


def _launch(
    sizes: tuple[int, int, int],
    maps: int,
    kernel: Any,
    tiling: tuning.Tiling,
    *arguments: Any,
    **constants: Any,
) -> None:
    tiling = tiling if maps <= tuning.MAX_PIPELINED_MAPS else tiling._replace(stages=1)
    constants |= {"MAPS": maps, "MAP_BLOCK": block_for(maps), **tiling.options()}
    kernel[tiling.programs(sizes[0]),](*arguments, *sizes, **constants)
