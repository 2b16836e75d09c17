"""Solving in other units, and saying which results the caller's precision cannot represent."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deepadmm.network.exact.diagnostics import rescaling_advice, subject, type_name
from deepadmm.network.exact.scales import Scales
from deepadmm.network.exact.solution import Solution
from deepadmm.network.exact.units import Units, shifted
from deepadmm.solver import History
from deepadmm.utils.tensors import per_sample, sample_peak

# A code that loses more than this many ε of its largest entry is no longer the one that was proven.
_ROUNDING = 16


def solve_in_units(bands: Sequence[Units], solve: Callable[[Units], Solution]) -> Solution:
    """One solution in the original units, from ``solve`` in those of each band of samples."""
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
    """The solution with a true gap and message, and what is out of range, if anything is."""
    objective, limits = solution.objective, torch.finfo(solution.objective.dtype)
    sizes = objective.new_tensor(scales.samples)
    # In a larger sample, an objective that reads zero is zero to rounding.
    is_small = sizes.isfinite() & ((2 * sizes + scales.mu[0]).exp2() * limits.eps**2 < limits.tiny)
    overflows, underflows = objective.isinf(), is_small & (objective.abs() < limits.tiny)
    # Rounding must not take a gap down to zero, which would claim the exact optimum.
    gap = torch.where(is_small, solution.gap + limits.tiny * limits.eps, solution.gap)
    name = type_name(objective)
    notes = [
        f"The objective of {subject(failed).lower()} is too {size} for {name}, {effect}"
        for failed, size, effect in (
            (overflows, "large", "so it and its gap are infinite."),
            (underflows, "small", "so it has lost digits or is zero."),
        )
        if failed.any()
    ]
    if notes:
        if solution.converged.all():
            notes.append("The codes are not affected.")
        if rescaling_advice(objective) not in solution.message:
            notes.append(rescaling_advice(objective))
    note = " ".join(notes)
    message = f"{solution.message} {note}".rstrip()
    return replace(solution, gap=gap.masked_fill(overflows, torch.inf), message=message), note


def _restored(solution: Solution, units: Units) -> Solution:
    state, history, message = units.restored(solution.state), solution.history, solution.message
    again, eps = units.state(state), torch.finfo(solution.objective.dtype).eps
    lost = torch.zeros_like(solution.converged)
    for found, kept in zip(
        (solution.signal, *solution.codes), (again.signal, *again.codes), strict=True
    ):
        lost |= sample_peak(kept - found) > _ROUNDING * eps * sample_peak(found)
    lost &= units.members
    if lost.any():
        message = "" if solution.converged[units.members].all() else f"{message} "
        message += (
            f"{subject(lost)} did not converge: the codes are too large or too small for "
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
    """``whole``, with these samples from ``part``. The shorter history repeats its last row."""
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
