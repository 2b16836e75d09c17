"""Rescaling an extreme problem so that its sizes are near 1. Powers of two make this exact.

Dividing s, b and every other amount in the signal's units by c divides the minimiser by c, and the
objective by c². Dividing μ, b and the data's weight by m divides only the objective. Dividing a
layer's atoms by a multiplies its code, and all the deeper codes, by a.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.dictionaries.base import StoredDictionary
from deepadmm.layers import ADMMIteration, ADMMState, XUpdate, ZUpdate
from deepadmm.layers.state import Observation
from deepadmm.layers.z_update import norm_of, penalty_of
from deepadmm.measurements import Jpeg, Measurement
from deepadmm.network.exact.precision import SAFE_EXPONENTS, Scales
from deepadmm.network.exact.solution import Solution, type_name
from deepadmm.solver import History
from deepadmm.solver.loop import name_samples
from deepadmm.utils.hooks import runs
from deepadmm.utils.tensors import per_sample, sample_peak

# Both float32 and float64 can represent 2 to this power.
_LARGEST_SHIFT = 100
# A threshold, weight or radius is capped at the largest number to this power, in effect ∞.
_CAP = 0.4
# The gap no longer applies to a code that has lost more than this many ε of its largest entry.
_ROUNDING = 16


@dataclass(frozen=True)
class Units:
    """The base-2 exponents of c, m and each layer's a, for the samples marked in ``members``.

    The other samples become zero, so the batch keeps its shape for a measurement and weights.
    """

    members: Tensor
    signal: int
    mu: int
    atoms: tuple[int, ...]

    @property
    def objective(self) -> int:
        return 2 * self.signal + self.mu

    def problem(
        self, stage: ADMMIteration, observation: Observation
    ) -> tuple[ADMMIteration, Observation]:
        """Return copies of the stage and the observation, in these units."""
        scaled = copy.deepcopy(stage, {id(update): update for update in stage.x_updates})
        data, measurement, _ = observation
        mu, weights = [], list(observation.weights)
        for index, (own, exponent) in enumerate(zip(stage.mu(), self.atoms, strict=True)):
            x_update, below = cast(XUpdate, stage.x_updates[index]), sum(self.atoms[:index])
            if exponent:
                scaled.x_updates[index] = x_update = copy.deepcopy(x_update)
                dictionary = cast(StoredDictionary, x_update.dictionary)
                dictionary.weight = nn.Parameter(shifted(dictionary.weight, -exponent))
            scaled.z_updates[index], own_weights = self._shrinkage(
                cast(ZUpdate, stage.z_updates[index]),
                weights[index] if weights else None,
                below + exponent,
                x_update.dictionary.atom_norms().max(),
            )
            if weights:
                weights[index] = own_weights
            mu.append(shifted(own, -self.mu - 2 * below))
        scaled.mu.assign(torch.stack(mu))
        data = shifted(self._of_members(data), -self.signal)
        if measurement is not None:
            measurement = self._measurement(measurement, data.real)
        return scaled, Observation(data, measurement, tuple(weights))

    def state(self, state: ADMMState) -> ADMMState:
        """Convert an iterate of the original problem to these units."""
        state = state.with_variables([self._of_members(each) for each in state.variables()])
        return self.shifted_state(state, -1)

    def _of_members(self, values: Tensor) -> Tensor:
        return values.masked_fill(~per_sample(self.members, values), 0)

    def shifted_state(self, state: ADMMState, sign: int) -> ADMMState:
        """Convert an iterate to the original units if ``sign`` is 1, and from them if it is −1."""
        # A dual belongs to the normalised atoms, so it has the units of its layer's signal.
        exponents = [self.signal - sum(self.atoms[:n]) for n in range(len(self.atoms) + 1)]
        exponents += exponents[:-1]
        if state.signal_dual is not None:
            exponents.append(self.signal + self.mu)
        pairs = zip(state.variables(), exponents, strict=True)
        return state.with_variables([shifted(values, sign * each) for values, each in pairs])

    def _shrinkage(
        self, update: ZUpdate, weights: Tensor | None, atoms: int, norm: Tensor
    ) -> tuple[ZUpdate, Tensor | None]:
        """``atoms`` is the sum of the exponents up to this layer. ``norm`` is its largest norm."""
        slope, penalty = -self.signal - self.mu - atoms, copy.copy(norm_of(update))
        if penalty is not None:
            penalty.l1 = float(_capped(penalty.l1, slope, norm))
            penalty.l2 = float(_capped(penalty.l2, -self.mu - 2 * atoms, norm))
        threshold, cap = update.threshold(), torch.finfo(norm.dtype).max ** _CAP * norm.clamp_min(1)
        if weights is None:
            threshold = shifted(threshold, slope).minimum(cap)
        else:  # only the product has the signal's units, so the weights absorb the whole factor
            size = math.frexp(float(threshold.max()))[1]
            threshold, weights = shifted(threshold, -size), shifted(weights, slope + size)
            if len(weights) > 1:
                weights = weights.masked_fill(~per_sample(self.members, weights), 1)
            weights = weights.minimum(cap)
        shrinkage = update.shrinkage if penalty is None else penalty
        return ZUpdate(threshold, shrinkage=shrinkage), weights

    def _measurement(self, measurement: Measurement, like: Tensor) -> Measurement:
        # The squared loss scales with c². The other losses need their weight to supply one c.
        of_weight = -self.mu - (0 if measurement.data_loss == "l2" else self.signal)
        exponents = {"weight": of_weight, "data_radius": -self.signal}
        if isinstance(measurement, Jpeg):
            exponents["table"] = -self.signal
        changed = {
            name: _capped(amount, exponent, like)
            for name, exponent in exponents.items()
            if exponent and (amount := getattr(measurement, name)) is not None
        }
        if not changed:
            return measurement
        shared = [*measurement.children(), *measurement.parameters(), *measurement.buffers()]
        scaled = copy.deepcopy(measurement, {id(each): each for each in shared})
        for name, amount in changed.items():
            delattr(scaled, name)  # a parameter must be deleted before a tensor can replace it
            setattr(scaled, name, amount if amount.ndim else float(amount))
        return scaled


def can_change_units(stage: ADMMIteration, measurement: Measurement | None) -> bool:
    """False if a hook, or a user's z-update or loss, may depend on the units in unknown ways."""
    if not layers_can_be_skipped([stage]):
        return False
    own = Jpeg.loss_on if isinstance(measurement, Jpeg) else Measurement.loss_on
    return measurement is None or runs(measurement, own)


def choose_units(stage: ADMMIteration, scales: Scales) -> list[Units]:
    """Return units for each band of samples whose sizes are close enough to share them."""
    like = stage.mu()
    width = -SAFE_EXPONENTS[like.dtype][0]

    def if_large(exponent: float) -> int:
        return round(exponent) if width / 4 < abs(exponent) < math.inf else 0

    atoms = tuple(
        if_large(sum(norms) / 2) if _can_scale_atoms(cast(XUpdate, update)) else 0
        for update, norms in zip(stage.x_updates, scales.norms, strict=True)
    )
    is_joint = any(penalty_of(update).couples_samples for update in stage.z_updates)
    return [
        Units(torch.tensor(members, device=like.device), exponent, if_large(scales.mu[0]), atoms)
        for members, exponent in _bands(scales.samples, width, is_joint)
    ]


def shifted(values: Tensor, exponent: int) -> Tensor:
    """Return ``values · 2^exponent``, even if that power is itself out of range."""
    if values.is_complex():  # a complex product would turn one infinite part into NaN
        return torch.complex(shifted(values.real, exponent), shifted(values.imag, exponent))
    while exponent:
        step = max(min(exponent, _LARGEST_SHIFT), -_LARGEST_SHIFT)
        values, exponent = values * 2.0**step, exponent - step
    return values


def _bands(sizes: Sequence[float], width: int, is_joint: bool) -> list[tuple[list[bool], int]]:
    """Return each band's members and exponent, largest first. Zero samples join the first band."""
    left = sorted(size for size in sizes if size > -math.inf)
    if is_joint or not left:
        return [([True] * len(sizes), math.floor(left[-1]) if left else 0)]
    bands: list[tuple[list[bool], int]] = []
    while left:
        top = left[-1]
        bottom = next(size for size in left if size >= top - width)
        members = [bottom <= size <= top or (size == -math.inf and not bands) for size in sizes]
        bands.append((members, round((top + bottom) / 2)))
        left = [size for size in left if size < bottom]
    return bands


def _can_scale_atoms(update: XUpdate) -> bool:
    """This needs ``scaling``, since ρ would otherwise have to change with each layer's atoms."""
    dictionary = update.dictionary
    return (
        update.scaling
        and isinstance(dictionary, StoredDictionary)
        and dictionary.closed_form_holds()
        and runs(dictionary, StoredDictionary.to_tensor)
        and isinstance(dictionary.weight, nn.Parameter)
    )


def _capped(amount: float | Tensor, exponent: int, like: Tensor) -> Tensor:
    """Shift and cap ``amount``, which may be outside the range of ``like`` before the shift."""
    if not isinstance(amount, Tensor):
        amount = torch.tensor(amount, dtype=torch.float64, device="cpu")
    values = shifted(amount.to(torch.promote_types(amount.dtype, like.dtype)), exponent)
    return values.clamp_max(torch.finfo(like.dtype).max ** _CAP).to(like)


def solve_in_units(bands: Sequence[Units], solve: Callable[[Units], Solution]) -> Solution:
    """Solve each band of samples in its own units, and merge the results in the original units."""
    whole, causes = None, []
    for units in bands:
        part = _restored(solve(units), units)
        whole = part if whole is None else _merged(whole, part, units.members)
        if not part.converged[units.members].all():
            causes.append(part.message)
    assert whole is not None
    message = " ".join(causes) or f"Converged in {whole.iterations} iterations."
    return replace(whole, message=message)


def _restored(solution: Solution, units: Units) -> Solution:
    state, history = units.shifted_state(solution.state, 1), solution.history
    round_trip, eps = units.state(state), torch.finfo(solution.objective.dtype).eps
    lost = torch.zeros_like(solution.converged)
    before, after = ((each.signal, *each.codes) for each in (solution, round_trip))
    for found, kept in zip(before, after, strict=True):
        lost |= sample_peak(kept - found) > _ROUNDING * eps * sample_peak(found)
    lost, message = lost & units.members, solution.message
    if lost.any():
        message = "" if solution.converged[units.members].all() else f"{message} "
        message += (
            f"{name_samples(lost)} did not converge: the codes are too large or too small for "
            f"{type_name(solution.objective)}. Rescale the data or the atoms."
        )
    return Solution(
        state,
        shifted(solution.objective, units.objective),
        solution.converged & ~lost,
        solution.iterations,
        replace(history, objective=shifted(history.objective, units.objective)),
        message,
        shifted(solution.gap, units.objective).masked_fill(lost, torch.inf),
        shifted(solution.smooth, units.signal),
    )


def _merged(whole: Solution, part: Solution, members: Tensor) -> Solution:
    """Take ``members`` from ``part``, and the rest from ``whole``. A short history is padded."""
    tests = max(whole.history.iteration, part.history.iteration, key=len)

    def picked(old: Tensor, new: Tensor) -> Tensor:
        return torch.where(per_sample(members, new), new, old)

    def extended(column: Tensor) -> Tensor:
        return torch.cat([column, column[-1:].expand(len(tests) - len(column), -1)])

    pairs = zip(whole.state.variables(), part.state.variables(), strict=True)
    state = whole.state.with_variables([picked(*pair) for pair in pairs])
    columns = {
        name: torch.where(members, extended(getattr(part.history, name)), extended(column))
        for name, column in vars(whole.history).items()
        if name != "iteration"
    }
    return Solution(
        state._replace(rho=picked(whole.state.rho, part.state.rho)),
        picked(whole.objective, part.objective),
        picked(whole.converged, part.converged),
        max(whole.iterations, part.iterations),
        History(tests, **columns),
        whole.message,
        picked(whole.gap, part.gap),
        picked(whole.smooth, part.smooth),
    )
