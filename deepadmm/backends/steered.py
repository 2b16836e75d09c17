"""``reweighted.py``'s iterations, on a signal that the caller renews from each ``D̄z``.

The ridge needs ``D̄(z + u)``, which is a mixture of that ``D̄z`` and of ``D̄w``. The latter follows
w's own recurrence on the signal's side, so an iteration has one synthesis and not two.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deepadmm.backends.coefficients import coefficients
from deepadmm.backends.inference import Schedule
from deepadmm.backends.reweighted import with_codes
from deepadmm.dictionaries.smooth import high_pass_filter
from deepadmm.layers import ADMMState
from deepadmm.layers.state import Steering
from deepadmm.utils.tensors import per_sample


def unroll(
    schedule: Schedule, state: ADMMState, steer: Callable[[int, Tensor], Steering]
) -> ADMMState:
    """From zero codes, under one dictionary throughout. With or without gradients."""
    signal, maps, factor, ridge = state.signal, state.memory(0), None, None
    w = z = fit_of_w = fit_of_z = signal.new_zeros(())
    for index, now in enumerate(coefficients(schedule, state.rho)):
        if now.factors.ridges[0] is not ridge:
            (ridge,) = now.factors.ridges
            detail = None if ridge.smooth is None else high_pass_filter(signal, ridge.smooth)
        operator = ridge.operator
        if index:
            mix = now.mix.reshape(2, 2, *[1] * z.ndim)
            of_z, of_w = mix if factor is None else mix * per_sample(factor, z)
            fit_of_prior, kept = _Mixture.apply(None, fit_of_z, of_z, fit_of_w, of_w)
            change, fit = ridge.correct_from(operator.pack(signal) - fit_of_prior, now.alpha)
            fit_of_w = kept + fit
            if torch.is_grad_enabled() or change.dtype != z.dtype:
                w = _Mixture.apply(change, z, of_z[1], w, of_w[1])
            else:
                w = change.addcmul_(z, of_z[1].to(z.dtype)).addcmul_(w, of_w[1].to(z.dtype))
        else:
            w, fit_of_w = ridge.correct_from(operator.pack(signal), now.alpha)
        z, maps = now.shrink(w, maps)
        fit_of_z = operator.synthesise(z)
        fit = operator.unpack(fit_of_z).reshape(signal.shape)
        # Either way it is a new tensor, since steer may write on it.
        fit = fit.clone() if detail is None else signal - detail(signal - fit)
        signal, given, hint = steer(index, fit)
        factor = None if given is None else given.flatten()
        maps = maps if hint is None else maps + hint
    if factor is not None:
        w, z = (each * per_sample(factor, each) for each in (w, z))
    return with_codes(state._replace(signal=signal, rho=now.factors.rho), now, w, z, maps)


class _Mixture(torch.autograd.Function):
    """``base + a·z + b·w``. Autograd's rule for ``addcmul`` takes a third more passes."""

    @staticmethod
    def forward(ctx: Any, base: Tensor | None, *terms: Tensor) -> Tensor:
        ctx.save_for_backward(*terms)
        z, a, w, b = terms
        a, b = a.to(z.dtype), b.to(z.dtype)
        total = z * a if base is None else torch.addcmul(base, z, a)
        return total.addcmul_(w, b)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        z, a, w, b = ctx.saved_tensors
        partners = None, a.to(z.dtype), z, b.to(z.dtype), w
        # Autograd sums each of these over the axes that its input was broadcast along.
        return tuple(
            None if not is_needed else gradient if other is None else gradient * other
            for is_needed, other in zip(ctx.needs_input_grad, partners, strict=True)
        )
