"""The iterations of one layer under a ``Context``, on the single tensor ``w = h − u``.

Then ``R⁻¹z`` is the shrinkage of w and ``u = R⁻¹z − w``, so an iteration passes over the code
less often than the layer modules do. It stands in for them, iterate for iterate.
"""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.fast.fused import after_fit, with_changes
from deepadmm.fast.inference import Schedule
from deepadmm.layers import ADMMState, ZUpdate
from deepadmm.layers.state import Observation, Steering
from deepadmm.penalties import Context
from deepadmm.solver.tensors import per_atom


def unroll(
    schedule: Schedule,
    state: ADMMState,
    observation: Observation,
    *,
    from_zero: bool,
    atoms_change: bool,
    steer: Callable[[int, Tensor], Steering] | None = None,
) -> ADMMState:
    """With or without gradients. ``atoms_change`` is whether R differs between iterations."""
    (code,), dual, maps = state.codes, state.duals[0], state.memory(0)
    state, w, z = state._replace(duals=()), None, code
    for index, (stage, factors, ratio, gain) in enumerate(with_changes(schedule, state.rho)):
        alpha, (ridge,), (norms,) = stage.relaxation(), factors.ridges, factors.norms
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
        seen, state = state.signal, after_fit(stage, state, fit, observation, factors)
        update = cast(ZUpdate, stage.z_updates[0])
        threshold, step = per_atom(update.threshold(), code) / norms, 1 / (factors.rho * factors.mu)
        z, maps = cast(Context, update.shrinkage)(w, step, threshold, maps)
        if steer is not None:
            fit, gamma = ridge.operator.unpack(ridge.operator.synthesise(z)), stage.gamma()
            fit = fit.reshape(seen.shape)
            fit = with_smooth_part(fit, seen, gamma)
            seen, factor, hint = steer(index, fit)
            state, maps = state.with_signal(seen, None), maps if hint is None else maps + hint
            w, z = (w, z) if factor is None else (w * factor, z * factor)
    assert w is not None
    duals: tuple[Tensor, ...] = (stage.dual_updates[0](z, -w).to(code.dtype), cast(Tensor, maps))
    return state._replace(codes=(z / norms,), duals=duals)
