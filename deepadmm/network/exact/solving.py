"""Running a network's iteration to convergence on the shared loop."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from deepadmm.backends.eligibility import layers_can_be_skipped, updates_can_be_rearranged
from deepadmm.backends.select import select
from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.state import Observation
from deepadmm.layers.z_update import penalty_of
from deepadmm.network.exact.coder_splitting import CoderSplitting
from deepadmm.network.exact.data_term import DataTerm, has_closed_form
from deepadmm.network.exact.diagnostics import diagnosed
from deepadmm.network.exact.extremes import solve_in_units, with_range_checked
from deepadmm.network.exact.measured import MeasuredSplitting
from deepadmm.network.exact.module_steps import ModuleSplitting
from deepadmm.network.exact.precision import can_use_float64, needs_float64
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.rho import first_rho
from deepadmm.network.exact.scales import Scales
from deepadmm.network.exact.solution import Solution
from deepadmm.network.exact.splitting import Options, SparseCoding, with_sparse_codes
from deepadmm.network.exact.units import Units, can_change_units, choose_units
from deepadmm.solver import iterate
from deepadmm.utils.checks import non_negative_number, require_finite
from deepadmm.utils.tensors import at_precision, doubled, full_precision

_USE_ENCODE = "Call the network or encode for its fixed iterations."
_LOOSEST = 1e30  # an infinite tol would make its allowance of a zero objective NaN


def solve(
    stage: ADMMIteration,
    observation: Observation,
    start: ADMMState,
    *,
    resume: ADMMState | None,
    choose_rho: bool,
    tol: float,
    max_iterations: int,
    balance: bool,
    sparse: bool = False,
) -> tuple[Solution, str]:
    """The solution, and the part of its message that names any objective out of range.

    ``start`` is the zero state. With ``sparse``, the codes are sparse tensors, with no duals.
    """
    _require_convex(stage)
    tol = non_negative_number("tol", min(float(tol), _LOOSEST))
    require_finite("signal", observation.data)
    if observation.measurement is not None:
        observation.measurement.check_data_term(observation.data, wait=True)
    _require_finite_parameters(stage)
    precision, scales = start.rho.dtype, Scales.of(stage, observation)
    is_extreme = not scales.are_safe_in(precision)
    resume = None if resume is None else _resumed(resume, start, observation)
    # Dense codes are needed to check that they can be represented.
    options = Options(tol, max_iterations, balance, choose_rho, sparse and not is_extreme)

    def solved_in(units: Units) -> Solution:
        scaled_stage, scaled = units.problem(stage, observation)
        resumed = resume and units.state(resume)
        return _solve(scaled_stage, scaled, _restarted(start, scaled), resumed, options, precision)

    with full_precision(observation.data):
        if can_use_float64(stage, observation.measurement) and (
            is_extreme or needs_float64(stage, observation, start.signal, balance=balance)
        ):
            wide = observation.map(doubled)
            solution = _solve(
                copy.deepcopy(stage).double(),
                wide,
                _restarted(start, wide),
                resume and resume.map(doubled),
                options,
                precision,
            )
        elif is_extreme and can_change_units(stage, observation.measurement):
            solution = solve_in_units(choose_units(stage, scales), solved_in)
        else:
            solution = _solve(stage, observation, start, resume, options, precision)
    solution = _raised(solution, observation)
    if not is_extreme:
        return solution, ""
    state = solution.state
    if observation.measurement is None:
        state = state._replace(signal=start.signal)
    if sparse:
        state = with_sparse_codes(state)
    return with_range_checked(replace(solution, state=state), scales)


def _solve(
    stage: ADMMIteration,
    observation: Observation,
    start: ADMMState,
    resume: ADMMState | None,
    options: Options,
    precision: torch.dtype,
) -> Solution:
    """In the units and at the precision of its arguments."""
    tol, max_iterations, balance, choose_rho, sparse = options
    problem = Problem(stage, observation, start)
    rho = first_rho(problem) if choose_rho else start.rho.expand(len(start.signal))
    start = resume or start._replace(rho=rho, signal=_first_signal(problem, balance))
    splitting = _splitting(problem, options, precision)
    state = splitting.initial_state(start, is_resumed=resume is not None)
    run = iterate(splitting, state, tol=tol, max_iterations=max_iterations, balance=balance)
    fit = None if problem.gamma is None else splitting.first_fit(run.state)
    state = splitting.final_state(run.state, sparse)
    result, gap = diagnosed(replace(run, state=state), splitting, precision)
    smooth = result.state.signal.new_zeros(()).expand_as(state.signal)
    if fit is not None:
        rest = state.signal - fit
        smooth = at_precision(rest - problem.detail(rest), precision)
    return Solution(**vars(result), gap=gap, smooth=smooth)


def _raised(solution: Solution, observation: Observation) -> Solution:
    """While solving, a data term counts from its least value: only then is a fraction fair."""
    data, measurement, _ = observation
    if measurement is None:
        return solution
    least = measurement.loss_on(
        doubled(data) if has_closed_form(measurement) else data
    ).least_value()
    least, history = least.to(solution.objective), solution.history
    return replace(
        solution,
        objective=_sum(solution.objective, least),
        history=replace(history, objective=_sum(history.objective, least)),
        gap=solution.gap + torch.finfo(least.dtype).eps * least.abs(),
    )


def _sum(objective: Tensor, least: Tensor) -> Tensor:
    """Two overflows of opposite signs are still an overflow, and not NaN."""
    return torch.where(objective.isinf(), objective, objective + least)


def _first_signal(problem: Problem, balance: bool) -> Tensor:
    """A closed form corrects any z₀ in one step, so its scale is all that matters."""
    data, measurement, _ = problem.observation
    if measurement is None or (
        balance and not (measurement.is_sampled or measurement.is_iterative)
    ):
        return problem.guess
    return measurement.starting_signal(data, problem.guess)


def _splitting(problem: Problem, options: Options, precision: torch.dtype) -> SparseCoding:
    """Use a coder, unless ``balance=False`` or a user's module requires the network's own steps."""
    stage, measurement = problem.stage, problem.observation.measurement
    if measurement is None and len(problem.layers) == 1:
        uses_coder = layers_can_be_skipped([stage])
    else:
        is_closed = measurement is None or has_closed_form(measurement) or measurement.is_iterative
        uses_coder = options.balance and is_closed and updates_can_be_rearranged(stage)
    term = None if measurement is None else DataTerm(problem, precision, options.tol, uses_coder)
    if not uses_coder:
        select("this solve takes the steps of the network's own modules")
        return ModuleSplitting(problem, term, options, precision)
    kind = CoderSplitting if term is None else MeasuredSplitting
    return kind(problem, term, options, precision)


def _restarted(start: ADMMState, observation: Observation) -> ADMMState:
    """The zero state for data in other units, or in float64. Its codes take no memory."""
    data, measurement, _ = observation
    precision, signal, dual = data.real.dtype, data, start.signal_dual
    if measurement is not None:  # the first Wᴴs may have been out of range
        signal = measurement.adjoint_like(data, at_precision(start.signal, precision))
    zeros = tuple(signal.new_zeros(()).expand_as(code) for code in start.codes)
    dual = None if dual is None else at_precision(dual, precision)
    return ADMMState(signal, zeros, dual, zeros, start.rho.to(precision))


def _require_finite_parameters(stage: ADMMIteration) -> None:
    """A finite total clears them all, with one wait for an accelerator."""
    totals = [parameter.sum() for parameter in stage.parameters()]
    if totals and not sum(totals[1:], totals[0]).isfinite():
        for parameter in stage.parameters():
            require_finite("a dictionary or another parameter of the network", parameter)


def _require_convex(stage: ADMMIteration) -> None:
    for update in stage.z_updates:
        penalty_of(update).require("convex", "solve", _USE_ENCODE)
        penalty_of(update).require("stateless", "solve", _USE_ENCODE)
    if any(getattr(update, "gain", None) is not None for update in stage.dual_updates):
        raise ValueError(
            "solve cannot run with a learned dual_gain, whose fixed point is not the minimiser. "
            "Call the network or encode for its fixed iterations."
        )


def _resumed(state: ADMMState, fresh: ADMMState, observation: Observation) -> ADMMState:
    if not isinstance(state, ADMMState):
        raise ValueError(f"state must be an earlier result's .state, got {type(state).__name__}")
    shapes, wanted = ([tuple(v.shape) for v in each.variables()] for each in (state, fresh))
    if shapes != wanted:
        raise ValueError(f"state holds tensors of shapes {shapes}, and this problem needs {wanted}")
    pairs = zip(state.variables(), fresh.variables(), strict=True)
    state = state.with_variables([old.to(new, copy=True) for old, new in pairs])
    state = state._replace(rho=state.rho.to(fresh.rho).expand(len(fresh.signal)))
    return state if observation.measurement is not None else state._replace(signal=fresh.signal)
