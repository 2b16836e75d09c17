"""The iterations of a one-layer network on a single tensor, with few passes over memory.

With ``w = h − u``, the part that shrinkage removes is ``c = clip(w)``, and then ``R⁻¹z = w − c``
and ``u = −c``. The ridge solve starts from ``R⁻¹z + u``, and its correction δ gives the next
``w = R⁻¹z + (α − 1)u + αδ``. These functions stand in for the layer modules, iterate for iterate.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from deepadmm.fast.eligibility import layers_can_be_skipped
from deepadmm.layers import ADMMIteration, ADMMState, DualUpdate, ZUpdate
from deepadmm.layers.state import Factors, Observation
from deepadmm.network.exact.residuals import LayerNorms, norm
from deepadmm.solver.tensors import per_atom, per_sample
from deepadmm.solver.transforms import is_wrapped

Schedule = Iterable[tuple[ADMMIteration, Factors]]


def can_stand_in(stages: Sequence[ADMMIteration], state: ADMMState) -> bool:
    """Whether there is one real, convex layer, whose modules can be skipped."""
    if len(state.codes) > 1 or state.signal.is_complex() or not layers_can_be_skipped(stages):
        return False
    return all(stage.z_updates[0].shrinkage != "firm" for stage in stages)


def repeat(
    stage: ADMMIteration, state: ADMMState, observation: Observation, factors: Factors, steps: int
) -> tuple[ADMMState, LayerNorms, Tensor]:
    """One iteration ``steps`` times, in place, for ``solve``: the state, its norms and ``Dz``.

    Each sample is multiplied by its ρ throughout, so that one row of bounds serves them all.
    """
    (norms,), (ridge,), (code,), (dual,) = factors.norms, factors.ridges, state.codes, state.duals
    alpha, operator, rho = float(stage.relaxation()), ridge.operator, factors.rho
    bounds, code_rho = _bounds(stage, factors.mu * norms, code), per_sample(rho, code)
    signal = operator.pack(state.signal)
    signal_rho = per_sample(rho, signal)
    signal, clipped = signal * signal_rho, dual * -code_rho
    w, before = (code * norms).mul_(code_rho).add_(clipped), signal
    for remaining in reversed(range(steps)):
        w.add_(clipped, alpha=-2)
        if remaining:
            fit = ridge.correct_in_place(signal, w, alpha)
            torch.clamp(w.add_(clipped, alpha=2 - alpha), *bounds, out=clipped)
        else:  # the residuals need this step's δ
            move, fit = ridge.correct(signal, w)
            w.add_(move, alpha=alpha).add_(clipped, alpha=2 - alpha)
        if observation.measurement is not None:
            fit = operator.unpack(fit / signal_rho)
            state = stage.update_signal(state, fit, observation, factors)
            before, signal = signal, operator.pack(state.signal) * signal_rho

    # With the last c and the new c′: the miss is δ − c′, and the gap lies between it and c − c′.
    latest = w.clamp(*bounds)
    miss = norm(move.sub_(latest))
    gap, z = norm(clipped.sub_(latest).lerp_(move, alpha - 1)), w.sub_(latest).div_(code_rho)
    drag = 0 * gap if signal is before else norm(operator.analyse(signal - before))
    size, fit = norm(z), operator.unpack(operator.synthesise(z))
    new_dual, new_code = latest.div_(-code_rho), z.div_(norms)
    layer = LayerNorms(
        gap / rho,
        miss / rho,
        size,
        norm(new_dual),
        drag / rho,
        norm(torch.sub(new_code, code, out=clipped).mul_(norms)),
        norm(torch.sub(new_dual, dual, out=clipped)),
    )
    return state._replace(codes=(new_code,), duals=(new_dual,)), layer, fit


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
        w, state = w.add_(correction), _after_fit(stage, state, fit, observation, factors)
        bounds = _bounds(stage, factors.rho * factors.mu * factors.norms[0], code)
    assert w is not None
    norms = factors.norms[0]
    code = stage.z_updates[0](w / norms, 1 / (state.rho * factors.mu * norms.square()))
    return state._replace(codes=(code,), duals=(stage.dual_updates[0](-w, code * norms),))


def infer(schedule: Schedule, state: ADMMState, observation: Observation) -> ADMMState:
    """``unroll`` without gradients, on two buffers: w turns into the prior, then the next w."""
    (code,), (dual,) = state.codes, state.duals
    state, w, clipped = state._replace(duals=()), code - dual, -dual
    for stage, factors, ratio, gain in _with_changes(schedule, state.rho):
        alpha, ridge = stage.relaxation(), factors.ridges[0]
        w.mul_(ratio).addcmul_(clipped, -gain - ratio)
        fit = ridge.correct_in_place(ridge.operator.pack(state.signal), w, alpha)
        bounds = _bounds(stage, factors.rho * factors.mu * factors.norms[0], code)
        torch.clamp(w.addcmul_(clipped, (2 - alpha) * gain), *bounds, out=clipped)
        state = _after_fit(stage, state, fit, observation, factors)
    code = w.sub_(clipped).div_(factors.norms[0])
    return state._replace(codes=(code,), duals=(clipped.mul_(-_dual_gain(stage)),))


def _with_changes(
    schedule: Schedule, rho: Tensor
) -> Iterator[tuple[ADMMIteration, Factors, Tensor, Tensor]]:
    """Each iteration, with the factors that carry ``R⁻¹z`` and u over from the one before."""
    norms, gain = rho.new_ones(()), cast(Tensor | float, 1.0)
    for stage, factors in schedule:
        yield stage, factors, factors.norms[0] / norms, gain * rho / factors.rho
        norms, gain, rho = factors.norms[0], _dual_gain(stage), factors.rho


def _dual_gain(stage: ADMMIteration) -> Tensor | float:
    gain = cast(DualUpdate, stage.dual_updates[0]).gain
    return 1.0 if gain is None else cast(Tensor, gain())


def _after_fit(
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
