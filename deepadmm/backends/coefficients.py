"""The scalars of the fused recurrence, computed for many iterations at once.

One iteration's scalars take about sixty tiny operators, with their gradients. On a GPU, each of
those is a launch of its own.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from deepadmm.backends.tasks import ForwardPass
from deepadmm.layers import ADMMIteration, DualUpdate, ZUpdate
from deepadmm.layers.state import Factors
from deepadmm.layers.z_update import penalty_of
from deepadmm.penalties.context import Context, Scales, scales_of


class Coefficients(NamedTuple):
    """One iteration's scalars.

    Attributes:
        ratio: The factor on z if the atoms' norms have just changed, and otherwise None.
        gain: The factor g on u.
        mix: (2, 2). The rows are the weights of z and of w. The columns give ``z + g·u`` and
            ``z + (α − 1)·g·u``.
        threshold: b, in the units of the scaled atoms.
        scales: The scalars of a ``Context``, or None for the ℓ1 penalty.
    """

    stage: ADMMIteration
    factors: Factors
    alpha: Tensor
    ratio: Tensor | None
    gain: Tensor
    mix: Tensor
    step: Tensor
    threshold: Tensor
    scales: Scales | None

    def shrink(self, w: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return z, and the penalty's new state."""
        penalty = penalty_of(self.stage.z_updates[0])
        if self.scales is None:
            return penalty.prox(w, self.step * self.threshold), None
        z, memory = penalty(w, self.step, self.threshold, memory, scales=self.scales)
        return z, memory

    def clip_bounds(self) -> tuple[Tensor, Tensor]:
        """Return the bounds for which the ℓ1 shrinkage is ``w − clip(w)``."""
        upper = self.step * self.threshold
        is_one_sided = penalty_of(self.stage.z_updates[0]).nonnegative
        return torch.full_like(upper, -torch.inf) if is_one_sided else -upper, upper


def coefficients(task: ForwardPass, iterations: range, rho: Tensor) -> Iterator[Coefficients]:
    """Iterations are batched only while they share a factorisation, which limits the memory."""
    one = gain = rho.new_ones(())
    last_norms = None
    for _, group in itertools.groupby(task.factorised(iterations), lambda pair: id(pair[1])):
        stages, (factors, *_) = zip(*group, strict=True)
        alphas = torch.stack([stage.relaxation() for stage in stages])
        later = [each if isinstance(each := dual_gain(s), Tensor) else one for s in stages]
        gains = torch.stack([gain * rho / factors.rho, *later[:-1]])
        of_dual = torch.stack([gains, (alphas - 1) * gains], 1)
        mixes = torch.stack([1 + of_dual, -of_dual], 1)

        updates = [cast(ZUpdate, stage.z_updates[0]) for stage in stages]
        norms, step = factors.norms[0], 1 / (factors.rho * factors.mu)
        thresholds = _stacked([update.threshold() for update in updates], norms) / norms
        scales: list[Scales | None] = [None] * len(stages)
        if isinstance(updates[0].shrinkage, Context):
            reliefs = _stacked([cast(Context, u.shrinkage).relief for u in updates], norms)
            stacked = scales_of(step, thresholds, reliefs, stacked=True)
            scales = [Scales(*each) for each in zip(*stacked, strict=True)]

        ratio = (
            norms / last_norms if last_norms is not None and "dictionary" in task.untied else None
        )
        rows = zip(stages, alphas, gains, mixes, thresholds, scales, strict=True)
        for stage, alpha, own_gain, mix, threshold, own_scales in rows:
            yield Coefficients(
                stage, factors, alpha, ratio, own_gain, mix, step, threshold, own_scales
            )
            ratio = None
        last_norms, gain, rho = norms, later[-1], factors.rho


def dual_gain(stage: ADMMIteration) -> Tensor | float:
    gain = cast(DualUpdate, stage.dual_updates[0]).gain
    return 1.0 if gain is None else cast(Tensor, gain())


def _stacked(values: list[Tensor], norms: Tensor) -> Tensor:
    """Stack a scalar or (atoms,) for each iteration into (iterations, atoms or 1, 1, ...)."""
    stack = torch.stack(torch.broadcast_tensors(*values))
    return stack.reshape(len(values), -1, *norms.shape[1:])
