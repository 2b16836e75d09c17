"""The iterations of one layer under a ``Context``, on the single tensor ``w = h − u``.

Then ``R⁻¹z`` is the shrinkage of w and ``u = R⁻¹z − w``, so an iteration passes over the code
less often than the layer modules do. It stands in for them, iterate for iterate.
"""

from typing import cast

import torch
from torch import Tensor

from deepadmm.fast.fused import after_fit, with_changes
from deepadmm.fast.inference import Schedule
from deepadmm.layers import ADMMIteration, ADMMState, ZUpdate
from deepadmm.layers.state import Factors, Observation
from deepadmm.penalties import Context
from deepadmm.solver.tensors import per_atom


def unroll(
    schedule: Schedule,
    state: ADMMState,
    observation: Observation,
    *,
    from_zero: bool,
    atoms_change: bool,
) -> ADMMState:
    """With or without gradients. ``atoms_change`` is whether R differs between iterations."""
    (code,), dual, maps = state.codes, state.duals[0], state.memory(0)
    state, w, z = state._replace(duals=()), None, code
    for stage, factors, ratio, gain in with_changes(schedule, state.rho):
        alpha, (ridge,) = stage.relaxation(), factors.ridges
        signal = ridge.operator.pack(state.signal)
        if w is None and from_zero:
            w, fit = ridge.correct(signal, None, alpha)
        else:
            if w is None:
                z, u = code * ratio, dual * gain
                prior, w = z + u, torch.addcmul(z, u, alpha - 1)
            elif atoms_change:
                z, u = z * ratio.to(z.dtype), z - w
                prior, w = (z.addcmul(u, (a * gain).to(z.dtype)) for a in (1, alpha - 1))
            elif torch.is_grad_enabled() or w.dtype != z.dtype:
                prior, w = (
                    w.to(z.dtype).lerp(z, (1 + a * gain).to(z.dtype)) for a in (1, alpha - 1)
                )
            else:
                u = torch.sub(z, w, out=w)
                prior = z.addcmul_(u, gain)
                w = torch.addcmul(prior, u, (alpha - 2) * gain, out=u)
            correction, fit = ridge.correct(signal, prior, alpha)
            w = w + correction if torch.is_grad_enabled() else w.add_(correction)
        state = after_fit(stage, state, fit, observation, factors)
        z, maps = shrunk(stage, factors, w, maps)
    assert w is not None
    return with_codes(state, stage, factors, w, z, maps)


def shrunk(
    stage: ADMMIteration, factors: Factors, w: Tensor, maps: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``R⁻¹z``, and the Context's new maps."""
    update = cast(ZUpdate, stage.z_updates[0])
    threshold, pull = per_atom(update.threshold(), w) / factors.norms[0], factors.rho * factors.mu
    result: tuple[Tensor, Tensor] = cast(Context, update.shrinkage)(w, 1 / pull, threshold, maps)
    return result


def with_codes(
    state: ADMMState,
    stage: ADMMIteration,
    factors: Factors,
    w: Tensor,
    z: Tensor,
    maps: Tensor | None,
) -> ADMMState:
    """``state`` with the codes and duals that w and its shrinkage z stand for."""
    duals = stage.dual_updates[0](z, -w).to(state.codes[0].dtype), cast(Tensor, maps)
    return state._replace(codes=(z / factors.norms[0],), duals=duals)
