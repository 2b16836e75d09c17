"""The scalars of the iterations under a ``Context``, computed for many iterations at once.

One iteration's scalars take some sixty tiny operators with their gradients. On a GPU, launching
those costs more than the convolutions do.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from deepadmm.backends.inference import Schedule, dual_gain
from deepadmm.layers import ADMMIteration, ZUpdate
from deepadmm.layers.state import Factors
from deepadmm.penalties.context import Context, Scales, scales_of


class Coefficients(NamedTuple):
    """``ratio`` and ``gain`` carry ``R⁻¹z`` and u over from the iteration before.

    With ``u = z − w``, the ridge solve starts from ``z + gain · u``, and the next w from
    ``z + (α − 1) gain · u``. ``mix`` (2, 2) has a column for each: its share of z, then of w.
    """

    stage: ADMMIteration
    factors: Factors
    alpha: Tensor
    ratio: Tensor
    gain: Tensor
    mix: Tensor
    step: Tensor
    threshold: Tensor
    scales: Scales

    def shrink(self, w: Tensor, maps: Tensor | None) -> tuple[Tensor, Tensor]:
        """``R⁻¹z``, and the Context's new maps."""
        context = cast(Context, self.stage.z_updates[0].shrinkage)
        result: tuple[Tensor, Tensor]
        result = context(w, self.step, self.threshold, maps, scales=self.scales)
        return result


def coefficients(schedule: Schedule, rho: Tensor) -> Iterator[Coefficients]:
    """Iterations go together while they share a factorisation, so no more of those are alive."""
    one = norms = gain = rho.new_ones(())
    for _, group in itertools.groupby(schedule, lambda pair: id(pair[1])):
        stages, (factors, *_) = zip(*group, strict=True)
        alphas = torch.stack([stage.relaxation() for stage in stages])
        later = [each if isinstance(each := dual_gain(s), Tensor) else one for s in stages]
        gains = torch.stack([gain * rho / factors.rho, *later[:-1]])
        of_dual = torch.stack([gains, (alphas - 1) * gains], 1)
        mixes = torch.stack([1 + of_dual, -of_dual], 1)

        updates = [cast(ZUpdate, stage.z_updates[0]) for stage in stages]
        own_norms, step = factors.norms[0], 1 / (factors.rho * factors.mu)
        thresholds = _stacked([update.threshold() for update in updates], own_norms) / own_norms
        reliefs = _stacked([cast(Context, u.shrinkage).relief for u in updates], own_norms)
        scales = zip(*scales_of(step, thresholds, reliefs, stacked=True), strict=True)

        ratios = [own_norms / norms, *[one] * (len(stages) - 1)]
        rows = zip(stages, alphas, ratios, gains, mixes, thresholds, scales, strict=True)
        for stage, alpha, ratio, carried, mix, threshold, own in rows:
            yield Coefficients(
                stage, factors, alpha, ratio, carried, mix, step, threshold, Scales(*own)
            )
        norms, gain, rho = own_norms, later[-1], factors.rho


def _stacked(values: list[Tensor], norms: Tensor) -> Tensor:
    """(iterations, atoms or 1, 1, ...), from a scalar or (atoms,) for each iteration."""
    stack = torch.stack(torch.broadcast_tensors(*values))
    return stack.reshape(len(values), -1, *norms.shape[1:])
