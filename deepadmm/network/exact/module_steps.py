"""The network's own iteration, through its modules, with one ρ for all of a sample's layers."""

import math
from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms, select_rows, step_norms
from deepadmm.layers import ADMMState
from deepadmm.layers.state import Factors
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.method import Method
from deepadmm.network.exact.problem import Problem
from deepadmm.network.exact.residuals import Block, Reading
from deepadmm.utils.tensors import per_sample, squared_norm

_WORTH_SKIPPING = 0.2
# A constraint's own penalty, in units of μ₁/‖W‖². The ρ that suits the codes can be far too weak.
_STIFFNESS = 30.0


class OwnSteps(Method):
    """With ``stiff``, the constraint ``Wz₀ = y`` gets a penalty of its own in place of ρ.

    That is fixed if y is s, and is balanced like any other if y moves.
    """

    def __init__(
        self, problem: Problem, start: ADMMState, data_term: DataTerm | None, stiff: bool
    ) -> None:
        self.problem, self.data_term = problem, data_term
        self.state, self.rho = start, start.rho
        self.constraint_rho = None
        self.has_y = False
        if stiff and data_term is not None and start.signal_dual is not None:
            self.has_y = data_term.is_split or data_term.is_projection
            self.data_mu = problem.mu[0] / problem.gain.square()
            self.constraint_rho = self.data_mu * (1.0 if self.has_y else _STIFFNESS)
        self._factors: Factors | None = None

    @property
    def skip_fraction(self) -> float:
        # A measurement may hold a value for each sample.
        return _WORTH_SKIPPING if self.data_term is None else math.inf

    def advance(self, steps: int, rows: Tensor | None) -> Reading:
        problem, state = self.problem, self.state.map(lambda values: select_rows(values, rows))
        observation = problem.observation.map(lambda values: select_rows(values, rows))
        factors, state = self._factorised(state), self._in_constraint_units(state, 1)
        for _ in range(steps):
            previous, state = state, problem.stage(state, observation, factors)
        blocks = self._y_block(previous, state, factors)
        state = self._in_constraint_units(state, -1)
        if rows is None:
            self.state = state
        else:
            for whole, part in zip(self.state.variables()[1:], state.variables()[1:], strict=True):
                whole[rows] = part

        unmet = None
        if self.data_term is not None and state.signal_dual is not None:
            unmet = self.data_term.unmet(state.signal).to(state.rho)
        block = Block(
            self._motion(previous, state),
            state.rho * problem.mu[0],
            problem.mu[0],
            problem.units[0],
        )
        return Reading(problem.objective(state, observation), [block, *blocks], unmet=unmet)

    def rescale(self, factors: Tensor) -> None:
        self.state = self.state.at_rho(self.state.rho * factors[0])
        self.rho = self.state.rho
        if self.has_y and self.constraint_rho is not None:
            self.constraint_rho = self.constraint_rho * factors[1]

    def multipliers(self, rows: Tensor | None) -> Multipliers:
        state, point = self.state, []
        factors, signals = self._factorised(state), (state.signal, *state.codes)
        for index, layer in enumerate(self.problem.layers):
            prior = layer.scaled(state.codes[index]) + state.duals[index]
            _, fit = factors.ridges[index](signals[index], prior)
            point.append(layer.mu * (signals[index] - fit))
        if self.data_term is None:
            point = [select_rows(each, rows) for each in point]
            return Multipliers([self.problem.layers[0].operator.pack(point[0]), *point[1:]])
        if state.signal_dual is None:
            first = self.data_term.multiplier(state.signal, point[0])
        else:
            assert factors.split is not None
            force = -per_sample(state.rho, state.signal_dual) * state.signal_dual
            first = self.data_term.widen(factors.split[0].sample(force))
        return Multipliers([first, *point[1:]], self.data_term.shortfall(state.signal, first))

    def first_fit(self) -> Tensor:
        return self.problem.layers[0].decode(self.state.codes[0]).reshape(self.state.signal.shape)

    def finish(self) -> ADMMState:
        return self.state

    def _factorised(self, state: ADMMState) -> Factors:
        if self._factors is None or self._factors.rho is not state.rho:
            scaled = [(layer.norms, layer.operator) for layer in self.problem.layers]
            self._factors = self.problem.stage.factorise(
                state, self.problem.observation, scaled, state.rho, self.constraint_rho
            )
        return self._factors

    def _motion(self, previous: ADMMState, state: ADMMState) -> StepNorms:
        """All the layers as one block, each weighted by its μ over the first's."""
        parts = []
        below = None if self.data_term is None else state.signal - previous.signal
        for index, layer in enumerate(self.problem.layers):
            code, dual = state.codes[index], state.duals[index]
            change, weight = code - previous.codes[index], layer.mu / self.problem.mu[0]
            own = step_norms(
                layer.scaled(code), dual, layer.scaled(change), dual - previous.duals[index]
            )
            if below is not None:  # each x was solved for where the layer below used to be
                pull = layer.operator.analyse(layer.operator.pack(below))
                own = own._replace(
                    extra_residual_sq=self.problem.mu[0].square() * squared_norm(pull)
                )
            parts.append(weight * torch.stack(own))
            below = change
        return StepNorms(*torch.stack(parts).sum(0))

    def _y_block(self, previous: ADMMState, state: ADMMState, factors: Factors) -> list[Block]:
        if not self.has_y or factors.split is None or self.constraint_rho is None:
            return []
        before, after = (factors.split[0].whole(each.signal) for each in (previous, state))
        old, new = (cast(Tensor, each.signal_dual) for each in (previous, state))
        moved = step_norms(after, new, after - before, new - old)
        return [Block(moved, self.constraint_rho, self.data_mu)]

    def _in_constraint_units(self, state: ADMMState, direction: int) -> ADMMState:
        """Between u₀ = γ₀/ρ, which a state always holds, and γ₀ over the constraint's penalty."""
        if self.constraint_rho is None or state.signal_dual is None:
            return state
        ratio = per_sample(state.rho / self.constraint_rho, state.signal_dual) ** direction
        return state._replace(signal_dual=state.signal_dual * ratio)
