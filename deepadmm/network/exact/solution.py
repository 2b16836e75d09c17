"""The result of ``solve``: its rounding, and its message if a sample did not converge."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.precision import Scales
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.splitting import SparseCoding
from deepadmm.solver import History, Run
from deepadmm.solver.loop import name_samples
from deepadmm.utils.tensors import at_precision, doubled, sample_norm, sample_peak

_UNKNOWN, _ZERO = torch.tensor(torch.inf, device="cpu"), torch.zeros((), device="cpu")
# In units of √(smallest normal number). The square of a smaller step has under three digits.
_MIN_STEP = 1e-2


@dataclass(frozen=True)
class Solution(Run[ADMMState]):
    """The result of ``ADMMNet.solve``. Pass ``state`` back to ``solve`` to continue.

    ``gap``, (batch,), is a certified upper bound on ``objective`` minus the optimum. It is infinite
    if a penalty's conjugate is unknown. Under ``Joint``, it bounds the sum over the batch.
    ``smooth`` is the smooth part c, shaped like ``signal``; it is zero if the network has none.
    """

    gap: Tensor = _UNKNOWN
    smooth: Tensor = _ZERO

    @property
    def codes(self) -> tuple[Tensor, ...]:
        """(z_1, ..., z_L)."""
        return self.state.codes

    @property
    def signal(self) -> Tensor:
        """z₀, or the input if there is no measurement. Its fit is ``decode(codes) + smooth``."""
        return self.state.signal


def diagnosed(
    run: Run[ADMMState], splitting: SparseCoding, precision: torch.dtype
) -> tuple[Run[ADMMState], Tensor]:
    """Return the run at ``precision``, with its final ``converged`` and message, and its gap."""
    was_solved, term = bool(run.converged.all()), splitting.data_term
    worst = torch.maximum(run.history.primal_residual[-1], run.history.dual_residual[-1])
    if run.objective.dtype != precision:
        run = _rounded(run, splitting, precision)
    gap = splitting.gap(run.objective)
    if bool((worst <= splitting.tol).all() & ~run.converged.all()):
        run = replace(run, message=_uncertified_message(run, gap, splitting, was_solved))
    if run.state.signal_dual is not None and term is not None and term.measurement.weight is None:
        fraction = _unreachable(run.state.signal, splitting.problem, term)
        infeasible = fraction > max(splitting.tol, term.resolution)
        if bool(infeasible.any()):
            message = _infeasible_message(infeasible, fraction, term)
            run = replace(run, converged=run.converged & ~infeasible, message=message)
            gap = gap.masked_fill(infeasible, torch.inf)
    if bool((lost := _out_of_range(splitting)).any()):
        size = splitting.signal_size
        message = (
            f"{name_samples(lost)} did not converge: squared norms overflow or underflow in "
            f"{type_name(size)} at this scale. "
            f"Rescale the data and the thresholds{_or_float64(size)}."
        )
        run = replace(run, converged=run.converged & ~lost, message=message)
        gap = gap.masked_fill(lost, torch.inf)
    return replace(run, objective=run.objective.to(precision)), gap.to(precision)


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
        notes.append(f"To avoid this, rescale the data and the thresholds{_or_float64(objective)}.")
    note = " ".join(notes)
    message = f"{solution.message} {note}".rstrip()
    return replace(solution, gap=gap.masked_fill(overflows, torch.inf), message=message), note


def type_name(values: Tensor) -> str:
    return str(values.dtype).removeprefix("torch.")


def _or_float64(values: Tensor) -> str:
    """Return the end of a message's advice, which is empty if ``values`` is already float64."""
    return "" if values.dtype == torch.float64 else ", or use float64"


def _rounded(
    run: Run[ADMMState], splitting: SparseCoding, precision: torch.dtype
) -> Run[ADMMState]:
    """Round the tensors. The objective stays in float64, and is recomputed for the rounded ones."""
    history = History(*(at_precision(column, precision) for column in vars(run.history).values()))
    state = run.state.map(lambda values: at_precision(values, precision))
    if not state.duals:  # the codes are sparse, and may be too large to make dense
        return replace(run, state=state, history=history)
    objective = splitting.problem.objective(state.map(doubled), splitting.problem.observation)
    converged = run.converged & splitting.is_certified(objective)
    return replace(run, state=state, history=history, objective=objective, converged=converged)


def _out_of_range(splitting: SparseCoding) -> Tensor:
    """Mark the samples whose residuals mean nothing, because their squares leave the range."""
    problem, size = splitting.problem, splitting.signal_size
    limits, entry = torch.finfo(size.dtype), size / problem.guess[0].numel() ** 0.5
    last_step = entry * min(max(splitting.tol, limits.eps), 1)
    is_lost = ~(last_step > _MIN_STEP * limits.tiny**0.5) | size.square().isinf()
    if problem.is_joint:  # tiny samples do not matter beside one that is in range
        is_lost &= is_lost.all() | ~size.square().isfinite()
    return is_lost & (sample_peak(problem.start.signal) != 0) if is_lost.any() else is_lost


def _unreachable(signal: Tensor, problem: Problem, term: DataTerm) -> Tensor:
    """Return the fraction of each sample's data that no signal can produce."""
    if term.is_penalised:
        return term.unreachable
    fraction, signal = term.infeasibility(signal), signal.to(problem.guess)
    # The violation counts only where no change of z₀ would bring Wz₀ closer to s.
    residual = problem.observation.data - term.measurement(signal)
    gradient = sample_norm(term.measurement.adjoint_like(residual, signal))
    return fraction * (gradient < 1e-2 * problem.gain * sample_norm(residual))


def _infeasible_message(failed: Tensor, fraction: Tensor, term: DataTerm) -> str:
    start = f"{name_samples(failed)} cannot meet the constraint"
    amount = f"{float(fraction[failed].max()):.1e} of the data's norm"
    if term.measurement.data_radius is not None:
        return (
            f"{start} ‖Wz₀ − s‖ ≤ radius: even the best signal exceeds the radius by {amount}. "
            "Raise the radius."
        )
    remedy = "If the data is noisy, give the measurement a weight."
    if term.data.is_complex() and not term.like.is_complex():
        remedy = (
            "The dictionary is real, so z₀ is real too. If the signal has a phase, make the "
            f"dictionary with complex=True. {remedy}"
        )
    return f"{start} Wz₀ = s: even the best signal misses the data by {amount}. {remedy}"


def _uncertified_message(
    run: Run[ADMMState], gap: Tensor, splitting: SparseCoding, was_solved: bool
) -> str:
    failed, remedy = ~run.converged, f"Raise max_iterations or tol{_or_float64(gap)}"
    if was_solved and not run.objective[failed].isfinite().all():
        return (
            f"{name_samples(failed)} did not converge: the codes are too large for float32. "
            "Rescale the data or the atoms, or use float64."
        )
    if was_solved:
        remedy = "It was solved, but float32 cannot hold the solution that accurately: use float64"
    worst = float((gap / splitting.above_minimum(run.objective))[failed].max())
    return (
        f"{name_samples(failed)} did not converge in {run.iterations} iterations: the residuals "
        "are small, but the objective is only proven to be within a fraction "
        f"{worst:.1e} of the optimum, and tol requires {splitting.gap_tol:.1e}. {remedy}."
    )
