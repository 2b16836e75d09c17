"""The last word on a run: its result at the caller's precision, and the real cause of a failure."""

from dataclasses import replace

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.network.exact.data_term import DataTerm, is_stationary
from deepadmm.network.exact.splitting import SparseCoding
from deepadmm.solver import History, Run
from deepadmm.utils.tensors import at_precision, doubled, sample_peak

# Of the root of the least normal number. The square of a smaller step keeps under three digits.
_LEAST_STEP = 1e-2


def judged(
    run: Run[ADMMState], coding: SparseCoding, data_term: DataTerm | None, precision: torch.dtype
) -> tuple[Run[ADMMState], Tensor]:
    """The run, and its gap."""
    was_solved = bool(run.converged.all())
    worst = torch.maximum(run.history.primal_residual[-1], run.history.dual_residual[-1])
    if run.objective.dtype != precision:
        run = _rounded(run, coding, precision)
    gap = coding.gap(run.objective)
    if bool((worst <= coding.tol).all() & ~run.converged.all()):
        run = replace(run, message=_unproven(run, gap, coding.allowance, was_solved))
    if (
        run.state.signal_dual is not None
        and data_term is not None
        and data_term.measurement.weight is None
    ):
        share = _unreachable(run.state.signal, coding, data_term)
        impossible = share > max(coding.tol, data_term.resolution)
        if bool(impossible.any()):
            message = _impossible(impossible, share, data_term)
            run = replace(run, converged=run.converged & ~impossible, message=message)
            gap = gap.masked_fill(impossible, torch.inf)
    if bool((blind := _out_of_range(coding)).any()):
        message = (
            f"{subject(blind)} did not converge: squared norms overflow or underflow in "
            f"{type_name(coding.signal_size)} at this scale. {rescaling_advice(coding.signal_size)}"
        )
        run = replace(run, converged=run.converged & ~blind, message=message)
        gap = gap.masked_fill(blind, torch.inf)
    return replace(run, objective=run.objective.to(precision)), gap.to(precision)


def _rounded(run: Run[ADMMState], coding: SparseCoding, precision: torch.dtype) -> Run[ADMMState]:
    """Its objective stays in float64, and becomes that of the rounded tensors."""
    history = History(*(at_precision(column, precision) for column in vars(run.history).values()))
    if not run.state.duals:  # sparse codes may be too large to score again
        codes = tuple(at_precision(code, precision) for code in run.state.codes)
        state = run.state._replace(signal=at_precision(run.state.signal, precision), codes=codes)
        return replace(run, state=state, history=history)
    state = run.state.map(lambda values: at_precision(values, precision))
    objective = coding.problem.objective(state.map(doubled), coding.problem.observation)
    converged = run.converged & coding.is_proven(objective)
    return replace(run, state=state, history=history, objective=objective, converged=converged)


def _out_of_range(coding: SparseCoding) -> Tensor:
    """The samples whose residuals are meaningless, as squares of their size are out of range."""
    problem, limits = coding.problem, torch.finfo(coding.signal_size.dtype)
    entry = coding.signal_size / problem.guess[0].numel() ** 0.5
    last_step = entry * min(max(coding.tol, limits.eps), 1)
    is_lost = ~(last_step > _LEAST_STEP * limits.tiny**0.5) | coding.signal_size.square().isinf()
    if problem.is_joint:  # one sample that is in range outweighs the tiny ones
        is_lost &= is_lost.all() | ~coding.signal_size.square().isfinite()
    return is_lost & (sample_peak(problem.adjoint) != 0) if is_lost.any() else is_lost


def _unreachable(signal: Tensor, coding: SparseCoding, data_term: DataTerm) -> Tensor:
    """The fraction of each sample's data that no signal gives."""
    if data_term.is_stiff:
        return data_term.unreachable
    problem = coding.problem
    share = data_term.unmet(signal)
    return share * is_stationary(problem.observation, signal.to(problem.guess), problem.gain)


def _impossible(failed: Tensor, share: Tensor, data_term: DataTerm) -> str:
    if data_term.measurement.data_radius is not None:
        return (
            f"{subject(failed)} cannot meet the constraint ‖Wz₀ − s‖ ≤ radius: all signals miss "
            f"it by {float(share[failed].max()):.1e} of the data's norm. Raise the radius."
        )
    remedy = "If that is noise, give the measurement a weight"
    if data_term.data.is_complex() and not data_term.like.is_complex():
        remedy = (
            "The dictionary is real, and so is z₀. If the signal has a phase, make the dictionary "
            "with complex=True; if that is noise, give the measurement a weight"
        )
    return (
        f"{subject(failed)} cannot meet the constraint Wz₀ = s: no signal gives "
        f"{float(share[failed].max()):.1e} of the data's norm. {remedy}."
    )


def _unproven(run: Run[ADMMState], gap: Tensor, allowance: float, was_solved: bool) -> str:
    failed, remedy = ~run.converged, "Raise max_iterations or tol"
    if was_solved and not run.objective[failed].isfinite().all():
        return (
            f"{subject(failed)} did not converge: the codes are too large for float32. "
            "Rescale the data or the atoms, or use float64."
        )
    if was_solved:
        remedy = "It was solved, but float32 cannot hold the solution that closely: use float64"
    elif gap.dtype != torch.float64:
        remedy += ", or use float64"
    return (
        f"{subject(failed)} did not converge in {run.iterations} iterations: the residuals are "
        f"small, but the objective is only proven to be within "
        f"{float((gap / run.objective)[failed].max()):.1e} of the optimum, and tol asks for "
        f"{allowance:.1e}. {remedy}."
    )


def subject(failed: Tensor) -> str:
    return f"{int(failed.sum())} of {len(failed)} samples" if len(failed) > 1 else "The problem"


def type_name(values: Tensor) -> str:
    return str(values.dtype).removeprefix("torch.")


def rescaling_advice(values: Tensor) -> str:
    other = "" if values.dtype == torch.float64 else ", or use float64"
    return f"Rescale the data and the thresholds{other}."
