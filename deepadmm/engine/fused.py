"""The iteration of a one-layer network on a single tensor, in place, for ``solve``.

With ``w = h − u``, the part that shrinkage removes is ``c = clip(w)``, and then ``R⁻¹z = w − c``
and ``u = −c``. The ridge solve starts from ``w − 2c``, and its correction δ gives ``w += α(δ − c)``.
"""

from typing import cast

import torch
from torch import nn

from deepadmm.layers import ADMMIteration, ADMMState, DualUpdate, SignalUpdate, XUpdate, ZUpdate
from deepadmm.layers.parameters import Positive, Relaxation
from deepadmm.layers.state import Factors, Observation
from deepadmm.solver.tensors import per_atom, per_sample

_OWN_MODULES = (ADMMIteration, XUpdate, ZUpdate, SignalUpdate, DualUpdate, Positive, Relaxation)


def can_stand_in(stage: ADMMIteration, state: ADMMState) -> bool:
    """Whether the network has one real layer, with no module replaced or hooked."""
    if len(state.codes) > 1 or state.signal.is_complex():
        return False
    everywhere = nn.modules.module
    if everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks:
        return False
    modules = [stage, *stage.x_updates, *stage.z_updates, *stage.dual_updates]
    return all(
        type(module) in _OWN_MODULES and not (module._forward_hooks or module._forward_pre_hooks)
        for module in modules
    )


def advance(
    stage: ADMMIteration, state: ADMMState, observation: Observation, factors: Factors, steps: int
) -> ADMMState:
    """``steps`` iterations from a state that an iteration of the same problem produced."""
    (norms,), (ridge,), (code,), (dual,) = factors.norms, factors.ridges, state.codes, state.duals
    update, operator = cast(ZUpdate, stage.z_updates[0]), ridge.operator
    alpha = float(stage.relaxation())
    upper = per_atom(update.threshold(), code) / (
        per_sample(factors.rho, code) * factors.mu * norms
    )
    lower = -upper if update.shrinkage == "soft" else torch.full_like(upper, -torch.inf)

    signal = operator.pack(state.signal)
    clipped = -dual
    w = torch.addcmul(clipped, code, norms)
    for _ in range(steps):
        prior = torch.add(w, clipped, alpha=-2)
        correction, fit = ridge.correct(signal, prior)
        w.add_(correction.sub_(clipped), alpha=alpha)
        torch.clamp(w, lower, upper, out=clipped)
        if observation.measurement is not None:
            state = stage._update_signal(state, operator.unpack(fit), observation, factors)
            signal = operator.pack(state.signal)
    return state._replace(codes=(w.sub_(clipped).div_(norms),), duals=(clipped.neg_(),))
