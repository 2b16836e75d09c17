"""A PyTorch coder for one real layer. It uses two buffers and few passes over memory.

With ``w = h − u``, the part that shrinkage removes is ``c = clip(w)``, and then ``R⁻¹z = w − c``
and ``u = −c``. The ridge solve starts from ``R⁻¹z + u``, and its correction δ gives the next
``w = R⁻¹z + (α − 1)u + αδ``. Every iterate equals that of the layer modules.
"""

import torch
from torch import Tensor

from deepadmm.backends.coder import (
    Coder,
    Codes,
    LayerProblem,
    StepNorms,
    StepResult,
    StepSizes,
    select_rows,
    step_norms,
)
from deepadmm.utils.tensors import per_atom, per_sample, sample_sum, squared_norm, zero_code


class InPlaceCoder(Coder):
    """Each sample is stored multiplied by its β, so that all samples share one row of bounds."""

    def __init__(self, layer: LayerProblem, like: Tensor, start: Codes | None) -> None:
        super().__init__([layer])
        if start is None:
            self.w, self.clipped = zero_code(layer.shape, like), zero_code(layer.shape, like)
        else:
            (code,), (dual,) = start
            self.w, self.clipped = layer.scaled(code).sub_(dual), -dual
        self._is_zero = start is None
        self.norms, self.scale = layer.norms, layer.norms.new_ones(())

    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        ridge, beta = self.ridge_for(step_sizes, rows), select_rows(step_sizes.beta, rows)
        w, clipped = select_rows(self.w, rows), select_rows(self.clipped, rows)
        norms = self.norms if step_sizes.norms is None else step_sizes.norms
        upper = per_atom(step_sizes.bounds, w)
        lower = torch.full_like(upper, -torch.inf) if self.layers[0].one_sided else -upper
        signal, signal_scale = select_rows(signal, rows), per_sample(beta, signal)
        target, clip_gain = signal * signal_scale, 2 - step_sizes.alpha

        # The first step multiplies the dual by this gain. None stands for 1.
        gain = None
        if not self._is_zero:
            dual_factor, code_factor = self._change_of_units(beta, norms, rows)
            dual_scale = per_sample(select_rows(step_sizes.dual_scale, rows), w)
            gain = dual_scale if dual_factor is None else dual_factor * dual_scale
            if code_factor is not None:
                w.mul_(code_factor)
            w.addcmul_(clipped, -gain - (1 if code_factor is None else code_factor))
        for step in range(steps):
            if step:
                w.add_(clipped, alpha=-2)
                gain = None
            if measure and step == steps - 1:
                change, fit = ridge.correct(target, w, step_sizes.alpha)
                w.add_(change).addcmul_(clipped, _times(clip_gain, gain))
                new_clipped = w.clamp(lower, upper)
                change.addcmul_(clipped, _times(-step_sizes.alpha, gain))
                du = (clipped if gain is None else clipped.mul_(gain)).sub_(new_clipped)
                clipped = new_clipped
            else:
                fit = ridge.correct_in_place(target, w, step_sizes.alpha)
                if not self._is_zero:
                    w.addcmul_(clipped, _times(clip_gain, gain))
                torch.clamp(w, lower, upper, out=clipped)
            self._is_zero = False

        self.norms = norms
        if rows is None:
            self.clipped, self.scale = clipped, beta
        else:
            self.scale = self.scale.expand(len(self.w)).index_copy(0, rows, beta)
            self.w[rows], self.clipped[rows] = w, clipped
        if not measure:
            return StepResult(fit / signal_scale)
        z = w - clipped
        sums = step_norms(z, clipped, change.add_(du), du)
        synthesis = ridge.operator.synthesise(z) / signal_scale
        sizes = z.abs_().sum(tuple(range(2, z.ndim))) if z.ndim > 2 else z.abs_()
        beta_sq = beta.square()
        return StepResult(
            fit / signal_scale,
            synthesis,
            squared_norm(signal - synthesis),
            sample_sum(sizes * step_sizes.bounds) / beta,
            [StepNorms(*(each / beta_sq for each in sums))],
        )

    def unload(self) -> Codes:
        scale = per_sample(self.scale, self.w)
        code = self.w.sub_(self.clipped).div_(scale * per_atom(self.norms, self.w))
        return (code,), (self.clipped.div_(-scale),)

    def _change_of_units(
        self, beta: Tensor, norms: Tensor, rows: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the factors for the dual and the code. None stands for 1, and saves a pass."""
        dual_factor = None
        if beta is not self.scale:
            dual_factor = per_sample(beta / select_rows(self.scale, rows), self.w)
        if norms is self.norms:
            return dual_factor, dual_factor
        return dual_factor, _times(per_atom(norms / self.norms, self.w), dual_factor)


def _times(values: Tensor, factor: Tensor | None) -> Tensor:
    return values if factor is None else values * factor
