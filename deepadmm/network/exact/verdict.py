"""The last word on a run: its result at the caller's precision, and the real cause of a failure."""

from dataclasses import replace

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.network.exact.data_term import DataTerm, is_stationary
from deepadmm.network.exact.splitting import SparseCoding
from deepadmm.solver import History, Run
from deepadmm.solver.tensors import at_precision, doubled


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
            f"{_subject(failed)} cannot meet the constraint ‖Wz₀ − s‖ ≤ radius: all signals miss "
            f"it by {float(share[failed].max()):.1e} of the data's norm. Raise the radius."
        )
    remedy = "If that is noise, give the measurement a weight"
    if data_term.data.is_complex() and not data_term.like.is_complex():
        remedy = (
            "The dictionary is real, and so is z₀. If the signal has a phase, make the dictionary "
            "with complex=True; if that is noise, give the measurement a weight"
        )
    return (
        f"{_subject(failed)} cannot meet the constraint Wz₀ = s: no signal gives "
        f"{float(share[failed].max()):.1e} of the data's norm. {remedy}."
    )


def _unproven(run: Run[ADMMState], gap: Tensor, allowance: float, was_solved: bool) -> str:
    failed, remedy = ~run.converged, "Raise max_iterations or tol"
    if was_solved:
        remedy = "It was solved, but float32 cannot hold the solution that closely: use float64"
    elif gap.dtype != torch.float64:
        remedy += ", or use float64"
    return (
        f"{_subject(failed)} did not converge in {run.iterations} iterations: the residuals are "
        f"small, but the objective is only proven to be within "
        f"{float((gap / run.objective)[failed].max()):.1e} of the optimum, and tol asks for "
        f"{allowance:.1e}. {remedy}."
    )


def _subject(failed: Tensor) -> str:
    return f"{int(failed.sum())} of {len(failed)} samples" if len(failed) > 1 else "The problem"
