"""The entry point of the exact solver: it checks the input, and chooses the units and the steps."""

import copy
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.backends.select import select
from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.state import Observation, Weights
from deepadmm.measurements import Measurement
from deepadmm.network.exact.coder_splitting import CoderSplitting, MeasuredSplitting
from deepadmm.network.exact.data_term import DataTerm, has_closed_form
from deepadmm.network.exact.module_steps import ModuleSplitting
from deepadmm.network.exact.precision import Scales, can_use_float64, needs_float64
from deepadmm.network.exact.problem import Problem, convex_stage
from deepadmm.network.exact.rho import first_rho
from deepadmm.network.exact.solution import Solution, diagnosed, with_range_checked
from deepadmm.network.exact.splitting import Options, SparseCoding, with_sparse_codes
from deepadmm.network.exact.units import Units, can_change_units, choose_units, solve_in_units
from deepadmm.network.start import initial_state, observe, with_weights
from deepadmm.solver import ConvergenceWarning, iterate
from deepadmm.utils.checks import non_negative_number, require_finite
from deepadmm.utils.tensors import at_precision, doubled, full_precision, without_tf32

_MAX_TOL = 1e30  # an infinite tol times a zero objective would be NaN


def solve(
    stage: ADMMIteration,
    signal: Tensor,
    measurement: Measurement | None,
    options: Options,
    *,
    resume: ADMMState | None = None,
    weights: Weights = None,
) -> Solution:
    """Minimise the problem of ``stage``. The caller must warn if a sample has not converged."""
    with without_tf32(), torch.no_grad():
        observation = observe(signal, measurement, stage.dictionaries[0].atoms()).map(Tensor.detach)
        stage = convex_stage(stage)
        start = initial_state(stage.dictionaries, observation, stage.rho(), for_solving=True)
        observation = with_weights(observation, weights, stage, start).map(Tensor.detach)
        tol = non_negative_number("tol", min(float(options.tol), _MAX_TOL))
        _check_values(stage, observation)
        options, scales = options._replace(tol=tol), Scales.of(stage, observation)
        resume = None if resume is None else _checked_resume(resume, start, observation)
        solution = _solve_at_any_scale(stage, observation, start, resume, options, scales)
        solution = _with_data_minimum(solution, observation)
        if scales.are_safe_in(start.rho.dtype):
            return solution
        state = solution.state
        state = state._replace(signal=start.signal) if measurement is None else state
        state = with_sparse_codes(state) if options.sparse else state
        solution, out_of_range = with_range_checked(replace(solution, state=state), scales)
    if out_of_range and solution.converged.all():  # otherwise the caller's warning includes it
        warnings.warn(out_of_range, ConvergenceWarning, stacklevel=3)
    return solution


def _solve_at_any_scale(
    stage: ADMMIteration,
    observation: Observation,
    start: ADMMState,
    resume: ADMMState | None,
    options: Options,
    scales: Scales,
) -> Solution:
    """Solve in float64 or in rescaled units if that is needed. ``start`` is the zero state."""
    precision, measurement = start.rho.dtype, observation.measurement
    is_extreme = not scales.are_safe_in(precision)
    if is_extreme:  # dense codes are needed to check that they can be represented
        options = options._replace(sparse=False)

    def solved(stage: ADMMIteration, converted: Observation, resume: ADMMState | None) -> Solution:
        # The first Wᴴs may have been out of range, so it is computed again.
        rho = start.rho.to(converted.data.real.dtype)
        zero = initial_state(stage.dictionaries, converted, rho, for_solving=True)
        return _solve(Problem(stage, converted, zero), resume, options, precision)

    def solved_in(units: Units) -> Solution:
        return solved(*units.problem(stage, observation), resume and units.state(resume))

    with full_precision(observation.data):
        if can_use_float64(stage, measurement) and (
            is_extreme or needs_float64(stage, observation, start.signal, balance=options.balance)
        ):
            stage = copy.deepcopy(stage).double()
            return solved(stage, observation.map(doubled), resume and resume.map(doubled))
        if is_extreme and can_change_units(stage, measurement):
            return solve_in_units(choose_units(stage, scales), solved_in)
        return _solve(Problem(stage, observation, start), resume, options, precision)


def _solve(
    problem: Problem, resume: ADMMState | None, options: Options, precision: torch.dtype
) -> Solution:
    """Solve in the problem's own units and dtype, and round the result to ``precision``."""
    (tol, max_iterations, balance, choose_rho, sparse), start = options, problem.start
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
        residual = state.signal - fit
        smooth = at_precision(residual - problem.high_pass(residual), precision)
    return Solution(**vars(result), gap=gap, smooth=smooth)


def _splitting(problem: Problem, options: Options, precision: torch.dtype) -> SparseCoding:
    """Use a coder, unless ``balance=False`` or a user's module requires the network's own steps."""
    stage, measurement = problem.stage, problem.observation.measurement
    if measurement is None and len(problem.layers) == 1:
        uses_coder = layers_can_be_skipped([stage])
    else:
        is_closed = measurement is None or has_closed_form(measurement) or measurement.is_iterative
        uses_coder = options.balance and is_closed and layers_can_be_skipped([stage], except_z=True)
    term = None if measurement is None else DataTerm(problem, precision, options.tol, uses_coder)
    if not uses_coder:
        select("this solve takes the steps of the network's own modules")
        return ModuleSplitting(problem, term, options, precision)
    kind = CoderSplitting if term is None else MeasuredSplitting
    return kind(problem, term, options, precision)


def _with_data_minimum(solution: Solution, observation: Observation) -> Solution:
    """Add back the data term's minimum, which was subtracted to make a relative gap meaningful."""
    data, measurement, _ = observation
    if measurement is None:
        return solution
    loss = measurement.loss_on(doubled(data) if has_closed_form(measurement) else data)
    minimum, history = loss.least_value().to(solution.objective), solution.history

    def shifted(objective: Tensor) -> Tensor:
        # Two overflows of opposite signs must give an overflow, and not NaN.
        return torch.where(objective.isinf(), objective, objective + minimum)

    return replace(
        solution,
        objective=shifted(solution.objective),
        history=replace(history, objective=shifted(history.objective)),
        gap=solution.gap + torch.finfo(minimum.dtype).eps * minimum.abs(),
    )


def _first_signal(problem: Problem, balance: bool) -> Tensor:
    """Return the first z₀. A closed form corrects it in one step, so only its scale matters."""
    data, measurement, _ = problem.observation
    is_inexact = measurement is not None and (measurement.is_sampled or measurement.is_iterative)
    if measurement is not None and (is_inexact or not balance):
        return measurement.starting_signal(data, problem.guess)
    return problem.guess


def _check_values(stage: ADMMIteration, observation: Observation) -> None:
    """Check the data and the parameters. Unlike fixed iterations, this waits for the device."""
    require_finite("signal", observation.data)
    if observation.measurement is not None:
        observation.measurement.check_data_term(observation.data, wait=True)
    # A finite total shows that every parameter is finite, with one synchronisation.
    totals = [parameter.sum() for parameter in stage.parameters()]
    if totals and not sum(totals[1:], totals[0]).isfinite():
        for parameter in stage.parameters():
            require_finite("a dictionary or another parameter of the network", parameter)


def _checked_resume(state: ADMMState, fresh: ADMMState, observation: Observation) -> ADMMState:
    """Return a copy of ``state`` with the dtypes and device of ``fresh``."""
    if not isinstance(state, ADMMState):
        raise ValueError(f"state must be an earlier result's .state, got {type(state).__name__}.")
    shapes, wanted = ([tuple(v.shape) for v in each.variables()] for each in (state, fresh))
    if shapes != wanted:
        raise ValueError(f"state holds tensors of shapes {shapes}, but {wanted} are needed.")
    pairs = zip(state.variables(), fresh.variables(), strict=True)
    state = state.with_variables([old.to(new, copy=True) for old, new in pairs])
    state = state._replace(rho=state.rho.to(fresh.rho).expand(len(fresh.signal)))
    return state if observation.measurement is not None else state._replace(signal=fresh.signal)
