"""``reweighted.py``'s iterations, on a signal that the caller renews from each ``D̄z``.

The ridge needs ``D̄(z + u)``, which is a mixture of that ``D̄z`` and of ``D̄w``. The latter follows
w's own recurrence on the signal's side, so an iteration has one synthesis and not two.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.fast.fused import with_changes
from deepadmm.fast.inference import Schedule
from deepadmm.fast.reweighted import shrunk, with_codes
from deepadmm.layers import ADMMState
from deepadmm.layers.state import Steering
from deepadmm.solver.tensors import per_sample


def unroll(
    schedule: Schedule, state: ADMMState, steer: Callable[[int, Tensor], Steering]
) -> ADMMState:
    """From zero codes, under one dictionary throughout. With or without gradients."""
    signal, maps, factor = state.signal, state.memory(0), state.rho.new_ones(())
    w = z = fit_of_w = fit_of_z = signal.new_zeros(())
    for index, (stage, factors, _, gain) in enumerate(with_changes(schedule, state.rho)):
        alpha, (ridge,) = stage.relaxation(), factors.ridges
        operator = ridge.operator
        if index:
            fit_of_prior = _mixed(fit_of_z, fit_of_w, gain, factor)
            change, fit = ridge.correct_from(operator.pack(signal) - fit_of_prior, alpha)
            kept = (alpha - 1) * gain
            fit_of_w = _mixed(fit_of_z, fit_of_w, kept, factor, fit)
            w = _mixed(z, w, kept, factor, change)
        else:
            w, fit_of_w = ridge.correct_from(operator.pack(signal), alpha)
        z, maps = shrunk(stage, factors, w, maps)
        fit_of_z = operator.synthesise(z)
        fit = operator.unpack(fit_of_z).reshape(signal.shape).clone()  # steer may write on it
        signal, given, hint = steer(index, with_smooth_part(fit, signal, stage.gamma()))
        factor = factor.new_ones(()) if given is None else given.flatten()
        maps = maps if hint is None else maps + hint
    if given is not None:
        w, z = (each * per_sample(factor, each) for each in (w, z))
    return with_codes(state._replace(signal=signal, rho=factors.rho), stage, factors, w, z, maps)


def _mixed(
    z: Tensor, w: Tensor, gain: Tensor, factor: Tensor, onto: Tensor | None = None
) -> Tensor:
    """``onto + factor · (z + gain · u)``, where ``u = z − w``. It may overwrite ``onto``."""
    of_z, of_w = (per_sample(factor * each, z).to(z.dtype) for each in (1 + gain, -gain))
    if onto is None:
        return torch.addcmul(z * of_z, w, of_w)
    if torch.is_grad_enabled() or onto.dtype != z.dtype:
        return onto.addcmul(z, of_z).addcmul(w, of_w)
    return onto.addcmul_(z, of_z).addcmul_(w, of_w)
