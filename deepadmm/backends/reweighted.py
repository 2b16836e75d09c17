"""The iterations of one layer under a ``Context``, on the single tensor ``w = h − u``.

Then ``R⁻¹z`` is the shrinkage of w and ``u = R⁻¹z − w``, so an iteration passes over the code
less often than the layer modules do. It stands in for them, iterate for iterate.
"""

from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.coefficients import Coefficients, coefficients
from deepadmm.backends.fused import after_fit
from deepadmm.backends.inference import Schedule
from deepadmm.layers import ADMMState
from deepadmm.layers.state import Observation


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
    for now in coefficients(schedule, state.rho):
        alpha, ratio, gain, (ridge,) = now.alpha, now.ratio, now.gain, now.factors.ridges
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
                prior, w = (w.to(z.dtype).lerp(z, share) for share in now.mix[0].to(z.dtype))
            else:
                u = torch.sub(z, w, out=w)
                prior = z.addcmul_(u, gain)
                w = torch.addcmul(prior, u, (alpha - 2) * gain, out=u)
            correction, fit = ridge.correct(signal, prior, alpha)
            w = w + correction if torch.is_grad_enabled() else w.add_(correction)
        state = after_fit(now.stage, state, fit, observation, now.factors)
        z, maps = now.shrink(w, maps)
    assert w is not None
    return with_codes(state, now, w, z, maps)


def with_codes(
    state: ADMMState, last: Coefficients, w: Tensor, z: Tensor, maps: Tensor | None
) -> ADMMState:
    """``state`` with the codes and duals that w and its shrinkage z stand for."""
    duals = last.stage.dual_updates[0](z, -w).to(state.codes[0].dtype), cast(Tensor, maps)
    return state._replace(codes=(z / last.factors.norms[0],), duals=duals)
