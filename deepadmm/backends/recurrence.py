"""The iterations of one real layer, as a recurrence on the tensor ``w = h − u``.

Here z stands for the scaled code ``R⁻¹z``. With the gain g on the dual, one iteration is::

    z = shrink(w),  u = z − w
    δ = x − v                      the ridge solve's correction to its prior v = z + g·u
    w ← z + (α − 1)·g·u + α·δ

Every iterate equals the modules' up to rounding, and needs fewer passes over memory.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from deepadmm.backends.base import Carry, ForwardPass
from deepadmm.backends.inference import dual_gain
from deepadmm.backends.mixing import ShrinkAndMix, weighted_sum
from deepadmm.dictionaries.operator import Ridge
from deepadmm.dictionaries.smooth import high_pass_filter
from deepadmm.layers import ADMMIteration, ADMMState, ZUpdate
from deepadmm.layers.learned_update import checked_step
from deepadmm.layers.state import Factors
from deepadmm.layers.z_update import penalty_of
from deepadmm.penalties.context import Context, Scales, scales_of
from deepadmm.utils.tensors import LinearMap, per_sample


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

    factors: Factors
    step: Tensor
    ratio: Tensor | None
    stage: ADMMIteration
    alpha: Tensor
    gain: Tensor
    mix: Tensor
    threshold: Tensor
    scales: Scales | None

    def shrink(self, w: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return z, and the penalty's new state."""
        penalty = penalty_of(self.stage.z_updates[0])
        if self.scales is None:
            return penalty.prox(w, self.step * self.threshold), None
        return penalty(w, self.step, self.threshold, memory, scales=self.scales)


def coefficients(task: ForwardPass, iterations: range, rho: Tensor) -> Iterator[Coefficients]:
    """Compute the scalars of many iterations at once, in batches that share a factorisation.

    One iteration's scalars take about sixty tiny operators, with their gradients. On a GPU, each is
    a launch of its own. Larger batches would keep several factorisations in memory.
    """
    last: Coefficients | None = None
    for _, group in itertools.groupby(task.factorised(iterations), lambda pair: id(pair[1])):
        stages, (factors, *_) = zip(*group, strict=True)
        compute = partial(_coefficients, stages, factors, last, rho, "dictionary" in task.untied)
        key = factors.ridges[0], stages, iterations, last is None
        for last in compute() if task.kept is None else task.kept.once(key, compute):
            yield last._replace(factors=factors)  # the data term's factors are never kept
        rho = factors.rho


def _coefficients(
    stages: Sequence[ADMMIteration],
    factors: Factors,
    last: Coefficients | None,
    last_rho: Tensor,
    has_new_atoms: bool,
) -> list[Coefficients]:
    one = last_rho.new_ones(())
    alphas = torch.stack([stage.relaxation() for stage in stages])
    before = [1.0 if last is None else dual_gain(last.stage), *map(dual_gain, stages[:-1])]
    first, *later = (gain if isinstance(gain, Tensor) else one for gain in before)
    gains = torch.stack([first * last_rho / factors.rho, *later])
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

    ratios: list[Tensor | None] = [None] * len(stages)
    if last is not None and has_new_atoms:
        ratios[0] = norms / last.factors.norms[0]
    rows = zip(ratios, stages, alphas, gains, mixes, thresholds, scales, strict=True)
    return [Coefficients(factors, step, *row) for row in rows]


def _stacked(values: list[Tensor], norms: Tensor) -> Tensor:
    """Stack a scalar or (atoms,) for each iteration into (iterations, atoms or 1, 1, ...)."""
    stack = torch.stack(torch.broadcast_tensors(*values))
    return stack.reshape(len(values), -1, *norms.shape[1:])


def recurrence(task: ForwardPass, carry: Carry, iterations: range, iterate: "Iterate") -> Carry:
    """Run one or more ``iterations``, with or without gradients."""
    state, signal_state, update = (
        carry.state._replace(duals=()),
        carry.signal_state,
        task.signal_update,
    )
    for index, now in zip(iterations, coefficients(task, iterations, state.rho), strict=True):
        iterate.begin(now)
        state = state.at_rho(now.factors.rho)
        if update is None:
            fit = iterate.advance(state.signal)
            if task.observation.measurement is not None:
                fit = iterate.ridge.operator.unpack(fit)
            state = now.stage.update_signal(state, fit, task.observation, now.factors)
        else:
            fit = iterate.advance_to_fit(state.signal)
            step = checked_step(update, index, fit, signal_state, now.stage, state.codes[0])
            iterate.factor, signal_state = step.factor, step.state
            iterate.memory = iterate.memory if step.hint is None else iterate.memory + step.hint
            state = state.with_signal(step.signal, None)
    if task.needs == "signal" and iterate.fits is not None:  # the codes need not be unpacked
        return Carry(state, signal_state, iterate.ridge.operator.unpack(iterate.fits[0]))
    return Carry(iterate.stored_in(state), signal_state)


class Iterate:
    """The tensors of the recurrence. w is None while the codes and duals are zero.

    Attributes:
        z: The shrinkage of w. The plain ℓ1 path does not store it, and recomputes it from w.
        bounds: The limits of ``z = w − clip(w)``, if z is not stored.
        fits: D̄z and D̄w, packed, if ``advance_with_fits`` runs.
        factor: A learned z₀-update's factor, which has not yet been applied to z and w.
        memory: The penalty's state.
    """

    now: Coefficients
    bounds: tuple[Tensor, Tensor]

    def __init__(self, task: ForwardPass, state: ADMMState) -> None:
        self.start, self.dtype = None if task.from_zero else state, state.codes[0].dtype
        self.stores_z = not task.is_plain()
        self.z: Any = None
        self.w: Any = None
        self.memory: Any = state.memory(0)
        self.fits: tuple[Tensor, Tensor] | None = None
        self.factor: Tensor | None = None
        self.high_pass: tuple[Ridge, LinearMap] | None = None

    def begin(self, now: Coefficients) -> None:
        """Express z in the units of this iteration's atoms. The dual ``z − w`` does not change."""
        self.now, self.ridge = now, now.factors.ridges[0]
        if self.start is not None:
            self.z = self.start.codes[0] * now.factors.norms[0]
            self.w, self.start = self.z - self.start.duals[0], None
        elif self.z is not None and now.ratio is not None:
            ratio = now.ratio.to(self.z.dtype)
            self.z, self.w, self.fits = self.z * ratio, self.w.addcmul(self.z, ratio - 1), None

    def advance(self, signal: Tensor) -> Tensor:
        """Run one iteration, and return D̄x, packed."""
        prior, kept = (None, None) if self.w is None else self._mix()
        packed = self.ridge.operator.pack(signal)
        correction, fit = self.ridge.correct(packed, prior, self.now.alpha)
        self._shrink(correction if kept is None else kept.add_(correction))
        return fit

    def advance_with_fits(self, packed: Tensor) -> Tensor:
        """Run one iteration, and return D̄z, packed.

        D̄w follows the same recurrence as w. So D̄v is a mix of D̄z and D̄w, and the iteration needs
        only the synthesis of z.
        """
        if self.w is None:
            self.fits = self.update_codes(packed, None)
            return self.fits[0]
        z, operator = self.z, self.ridge.operator
        fit_z, fit_w = self.fits or (operator.synthesise(z), operator.synthesise(self.w))
        mix = self.now.mix.reshape(2, 2, *[1] * z.ndim)
        mix = mix if self.factor is None else mix * per_sample(self.factor, z)
        of_z, of_w = mix
        fit_prior, fit_kept = weighted_sum(None, fit_z, of_z, fit_w, of_w)
        fit_z, fit_correction = self.update_codes(packed - fit_prior, mix[:, 1])
        self.fits = fit_z, fit_kept + fit_correction
        return fit_z

    def update_codes(self, residual: Tensor, mix: Tensor | None) -> tuple[Tensor, Tensor]:
        """Set ``w ← mix₀·z + mix₁·w + αδ`` for the residual ``s − D̄v``. Return D̄z and D̄αδ."""
        correction, fit = self.ridge.correct_from(residual, self.now.alpha)
        if mix is not None:
            of_z, of_w = mix
            correction = weighted_sum(correction, self.z, of_z, self.w, of_w)
        self._shrink(correction)
        return self.ridge.operator.synthesise(self.z), fit

    def advance_to_fit(self, signal: Tensor) -> Tensor:
        """Run one iteration, and return ``D̄z + c`` as a new tensor."""
        ridge, operator = self.ridge, self.ridge.operator
        fit = operator.unpack(self.advance_with_fits(operator.pack(signal))).reshape(signal.shape)
        if ridge.smooth is None:
            return fit.clone()  # the update may write into it
        if self.high_pass is None or self.high_pass[0] is not ridge:
            self.high_pass = ridge, high_pass_filter(signal, ridge.smooth)
        return signal - self.high_pass[1](signal - fit)

    def stored_in(self, state: ADMMState) -> ADMMState:
        """Return ``state`` with the codes, duals and penalty state of this iterate."""
        z, w = self.z if self.stores_z else self.now.shrink(self.w, None)[0], self.w
        if self.factor is not None:
            z, w = z * per_sample(self.factor, z), w * per_sample(self.factor, w)
        dual = self.now.stage.dual_updates[0](z, -w).to(self.dtype)
        penalty_states = [] if self.memory is None else [self.memory]
        return state.with_layers([z / self.now.factors.norms[0]], [dual], penalty_states)

    def _mix(self) -> Iterable[Tensor]:
        """Return ``z + g·u`` and ``z + (α − 1)·g·u``, in the cheapest way that applies."""
        z, w, now = self.z, self.w, self.now
        if z is None:
            return ShrinkAndMix.apply(w, *self.bounds, now.ratio, *now.mix[1])
        if torch.is_grad_enabled() or w.dtype != z.dtype:
            return [w.to(z.dtype).lerp(z, share) for share in now.mix[0].to(z.dtype)]
        u = torch.sub(z, w, out=w)
        prior = z.addcmul_(u, now.gain)
        return prior, torch.addcmul(prior, u, (now.alpha - 2) * now.gain, out=u)

    def _shrink(self, w: Tensor) -> None:
        # Under autocast, only a Context's iterate may be in low precision.
        self.w = w.to(self.dtype) if self.now.scales is None else w
        if self.stores_z:
            self.z, self.memory = self.now.shrink(self.w, self.memory)
        else:  # keep only the bounds for which the ℓ1 shrinkage is w − clip(w)
            upper = self.now.step * self.now.threshold
            is_one_sided = penalty_of(self.now.stage.z_updates[0]).nonnegative
            lower = torch.full_like(upper, -torch.inf) if is_one_sided else -upper
            self.z, self.bounds = None, (lower, upper)
