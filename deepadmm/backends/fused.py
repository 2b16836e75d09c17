"""The iterations of a one-layer network on a single tensor, with few passes over memory.

This is ``in_place.py``'s form of the step, with a backward pass that is as sparing. It stands in
for the layer modules while they train, iterate for iterate.
"""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from deepadmm.backends.inference import Schedule, dual_gain
from deepadmm.layers import ADMMIteration, ADMMState, ZUpdate
from deepadmm.layers.state import Factors, Observation
from deepadmm.utils.func_transforms import is_wrapped
from deepadmm.utils.tensors import per_atom


def unroll(schedule: Schedule, state: ADMMState, observation: Observation) -> ADMMState:
    """Differentiable iterations, each with its own parameters."""
    (code,), (dual,) = state.codes, state.duals
    state, w, bounds = state._replace(duals=()), None, (code, code)
    for stage, factors, ratio, gain in _with_changes(schedule, state.rho):
        alpha, ridge = stage.relaxation(), factors.ridges[0]
        if w is None:
            z, u = code * ratio, dual * gain
            prior, w = z + u, torch.addcmul(z, u, alpha - 1)
        else:
            prior, w = _ShrinkAndMix.apply(w, *bounds, ratio, -gain, (1 - alpha) * gain)
        correction, fit = ridge.correct(ridge.operator.pack(state.signal), prior, alpha)
        w, state = w.add_(correction), after_fit(stage, state, fit, observation, factors)
        bounds = _bounds(stage, factors.rho * factors.mu * factors.norms[0], code)
    assert w is not None
    norms = factors.norms[0]
    code = stage.z_updates[0](w / norms, 1 / (state.rho * factors.mu * norms.square()))
    return state._replace(codes=(code,), duals=(stage.dual_updates[0](-w, code * norms),))


def _with_changes(
    schedule: Schedule, rho: Tensor
) -> Iterator[tuple[ADMMIteration, Factors, Tensor, Tensor]]:
    """Each iteration, with the factors that carry ``R⁻¹z`` and u over from the one before."""
    norms, gain = rho.new_ones(()), cast(Tensor | float, 1.0)
    for stage, factors in schedule:
        yield stage, factors, factors.norms[0] / norms, gain * rho / factors.rho
        norms, gain, rho = factors.norms[0], dual_gain(stage), factors.rho


def after_fit(
    stage: ADMMIteration, state: ADMMState, fit: Tensor, observation: Observation, factors: Factors
) -> ADMMState:
    fit = fit if observation.measurement is None else factors.ridges[0].operator.unpack(fit)
    return stage.update_signal(state.at_rho(factors.rho), fit, observation, factors)


class _ShrinkAndMix(torch.autograd.Function):
    """``(r·z + a·c, r·z + b·c)`` for ``c = clip(w)`` and ``z = w − c``, keeping only w.

    Training on a CPU is bound by memory, so both directions work in place on a few buffers.
    The lower bound is ``−upper`` or −∞.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(*inputs)
        w, lower, upper, r, a, b = inputs
        clipped = w.clamp(lower, upper)
        scaled = (w - clipped).mul_(r)
        return torch.addcmul(scaled, clipped, a), scaled.addcmul_(clipped, b)

    @staticmethod
    def backward(ctx: Any, first: Tensor, second: Tensor) -> tuple[Tensor | None, ...]:
        # A second derivative needs these steps on the graph, and batched gradients need new memory.
        if torch.is_grad_enabled() or is_wrapped(first) or is_wrapped(second):
            gradients: tuple[Tensor, ...]
            gradients = torch.func.vjp(_shrink_and_mix, *ctx.saved_tensors)[1]((first, second))
            return gradients
        w, lower, upper, r, a, b = ctx.saved_tensors
        clipped = w.clamp(lower, upper)
        scratch = first * clipped
        by_a = _summed(scratch, a)
        by_b = _summed(torch.mul(second, clipped, out=scratch), b)
        z = torch.sub(w, clipped, out=clipped)
        by_z = first + second
        by_r = _summed(torch.mul(by_z, z, out=scratch), r)
        by_clipped, sign = torch.mul(first, a, out=scratch).addcmul_(second, b), z.sign_()
        outward = by_z.mul_(r).sub_(by_clipped).mul_(sign)
        by_upper = -_summed(outward, upper)
        return by_clipped.addcmul_(outward, sign), None, by_upper, by_r, by_a, by_b


def _shrink_and_mix(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    w, lower, upper, r, a, b = inputs
    clipped = w.clamp(lower, upper)
    return r * (w - clipped) + a * clipped, r * (w - clipped) + b * clipped


def _summed(values: Tensor, like: Tensor) -> Tensor:
    """Always a new tensor, since ``values`` is about to be overwritten."""
    return values.sum_to_size(like.shape).clone()


def _bounds(stage: ADMMIteration, precision: Tensor, code: Tensor) -> tuple[Tensor, Tensor]:
    update = cast(ZUpdate, stage.z_updates[0])
    upper = per_atom(update.threshold(), code) / precision
    return -upper if update.shrinkage == "soft" else torch.full_like(upper, -torch.inf), upper
