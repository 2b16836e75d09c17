"""Solving in rescaled units, and reporting results that the caller's dtype cannot represent."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deepadmm.network.exact.diagnostics import or_float64, type_name
from deepadmm.network.exact.precision import Scales
from deepadmm.network.exact.solution import Solution
from deepadmm.network.exact.units import Units, shifted
from deepadmm.solver import History
from deepadmm.solver.loop import name_samples
from deepadmm.utils.tensors import per_sample, sample_peak

# The gap no longer applies to a code that has lost more than this many ε of its largest entry.
_ROUNDING = 16


def solve_in_units(bands: Sequence[Units], solve: Callable[[Units], Solution]) -> Solution:
    """Solve each band of samples in its own units, and merge the results in the original units."""
    parts = [_restored(solve(units), units) for units in bands]
    whole = parts[0]
    for units, part in zip(bands[1:], parts[1:], strict=True):
        whole = _merged(whole, part, units.members)
    causes = [
        part.message
        for units, part in zip(bands, parts, strict=True)
        if not part.converged[units.members].all()
    ]
    message = " ".join(causes) or f"Converged in {whole.iterations} iterations."
    return replace(whole, message=message)


def with_range_checked(solution: Solution, scales: Scales) -> tuple[Solution, str]:
    """Correct the gap and message where the objective is out of range. Also return that note."""
    objective, limits = solution.objective, torch.finfo(solution.objective.dtype)
    sizes = objective.new_tensor(scales.samples)
    # Only a small sample underflows. In a larger one, a zero objective is correct up to rounding.
    is_small = sizes.isfinite() & ((2 * sizes + scales.mu[0]).exp2() * limits.eps**2 < limits.tiny)
    overflows, underflows = objective.isinf(), is_small & (objective.abs() < limits.tiny)
    # The gap must not round to zero, which would claim the exact optimum.
    gap = torch.where(is_small, solution.gap + limits.tiny * limits.eps, solution.gap)
    name = type_name(objective)
    notes = [
        f"The objective of {name_samples(failed).lower()} is too {size} for {name}, {effect}"
        for failed, size, effect in (
            (overflows, "large", "so it and its gap are infinite."),
            (underflows, "small", "so it has lost digits or is zero."),
        )
        if failed.any()
    ]
    if notes:
        if solution.converged.all():
            notes.append("The codes are not affected.")
        notes.append(f"To avoid this, rescale the data and the thresholds{or_float64(objective)}.")
    note = " ".join(notes)
    message = f"{solution.message} {note}".rstrip()
    return replace(solution, gap=gap.masked_fill(overflows, torch.inf), message=message), note


def _restored(solution: Solution, units: Units) -> Solution:
    state, history, message = units.restored(solution.state), solution.history, solution.message
    round_trip, eps = units.state(state), torch.finfo(solution.objective.dtype).eps
    lost = torch.zeros_like(solution.converged)
    for found, kept in zip(
        (solution.signal, *solution.codes), (round_trip.signal, *round_trip.codes), strict=True
    ):
        lost |= sample_peak(kept - found) > _ROUNDING * eps * sample_peak(found)
    lost &= units.members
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
