"""ADMM by calling the network's own modules, with one ρ for all the layers of a sample."""

from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.coder import Coder, StepNorms, select_rows, step_norms
from deepadmm.layers import ADMMState
from deepadmm.layers.state import Factors
from deepadmm.network.exact.certificate import Multipliers
from deepadmm.network.exact.rho import Block
from deepadmm.network.exact.splitting import SparseCoding
from deepadmm.solver import Residuals
from deepadmm.utils.tensors import per_sample, squared_norm, zero_code

# The penalty parameter of Wz₀ = s, in units of μ₁/‖W‖². The codes' ρ can be far too low for it.
_CONSTRAINT_RHO = 30.0


class ModuleSplitting(SparseCoding):
    """With ``balance``, the constraint ``Wz₀ = y`` gets its own penalty parameter in place of ρ.

    That parameter is fixed if y is the data s, and is adapted like the others if y is a variable.
    """

    constraint_rho: Tensor | None = None
    y_is_variable = False
    _factors: Factors | None = None

    def initial_state(self, start: ADMMState, is_resumed: bool) -> ADMMState:
        if self.balance and self.data_term is not None and start.signal_dual is not None:
            self.y_is_variable = self.data_term.is_split or self.data_term.is_projection
            self.data_mu = self.mu / self.problem.gain.square()
            self.constraint_rho = self.data_mu * (1.0 if self.y_is_variable else _CONSTRAINT_RHO)
        if is_resumed:
            return start
        zeros = tuple(zero_code(code.shape, code) for code in start.codes)
        return start._replace(codes=zeros, duals=zeros)

    def advance(
        self, state: ADMMState, steps: int, finished: Tensor | None
    ) -> tuple[ADMMState, Residuals]:
        problem, rows = self.problem, self._active_rows(finished, Coder.skip_fraction)
        active = state.map(lambda values: select_rows(values, rows))
        observation = problem.observation.map(lambda values: select_rows(values, rows))
        factors, active = self._factorised(active), self._with_signal_dual_scaled(active, 1)
        for _ in range(steps):
            previous, active = active, problem.stage(active, observation, factors)
        y_blocks = self._y_blocks(previous, active, factors)
        active = self._with_signal_dual_scaled(active, -1)
        if rows is None:
            state = active
        else:
            for whole, part in zip(state.variables()[1:], active.variables()[1:], strict=True):
                whole[rows] = part

        infeasibility = None
        if self.data_term is not None and active.signal_dual is not None:
            infeasibility = self.data_term.infeasibility(active.signal).to(active.rho)
        norms = self._step_norms(previous, active)
        blocks = [Block(norms, active.rho * self.mu, self.mu, problem.atom_energies[0]), *y_blocks]
        objective = problem.objective(active, observation)
        return state, self._record(steps, rows, objective, blocks, infeasibility=infeasibility)

    def rescale(self, state: ADMMState, factor: Tensor) -> ADMMState:
        if self.y_is_variable and self.constraint_rho is not None:
            self.constraint_rho = self.constraint_rho * factor[1]
        return state.at_rho(state.rho * factor[0])

    def multipliers(self, state: ADMMState, rows: Tensor | None) -> Multipliers:
        factors, signals, point = self._factorised(state), (state.signal, *state.codes), []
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
            unscaled = -per_sample(state.rho, state.signal_dual) * state.signal_dual
            first = self.data_term.promote(factors.split[0].sample(unscaled))
        error = self.data_term.constraint_error(state.signal, first)
        return Multipliers([first, *point[1:]], error)

    def _factorised(self, state: ADMMState) -> Factors:
        if self._factors is None or self._factors.rho is not state.rho:
            scaled = [(layer.norms, layer.operator) for layer in self.problem.layers]
            self._factors = self.problem.stage.factorise(
                state, self.problem.observation, scaled, state.rho, self.constraint_rho
            )
        return self._factors

    def _step_norms(self, previous: ADMMState, state: ADMMState) -> StepNorms:
        """Treat all layers as one block, in which layer ℓ has the weight μ_ℓ/μ₁."""
        parts = []
        signal_change = None if self.data_term is None else state.signal - previous.signal
        for index, layer in enumerate(self.problem.layers):
            code, dual = state.codes[index], state.duals[index]
            change, du = code - previous.codes[index], dual - previous.duals[index]
            norms = step_norms(layer.scaled(code), dual, layer.scaled(change), du)
            if signal_change is not None:  # the x-update used the layer's previous signal
                extra = layer.operator.analyse(layer.operator.pack(signal_change))
                norms = norms._replace(extra_residual_sq=self.mu.square() * squared_norm(extra))
            parts.append(layer.mu / self.mu * torch.stack(norms))
            signal_change = change
        return StepNorms(*torch.stack(parts).sum(0))

    def _y_blocks(self, previous: ADMMState, state: ADMMState, factors: Factors) -> list[Block]:
        if not self.y_is_variable or factors.split is None or self.constraint_rho is None:
            return []
        old_y, y = (factors.split[0].whole(each.signal) for each in (previous, state))
        old_u, u = (cast(Tensor, each.signal_dual) for each in (previous, state))
        return [Block(step_norms(y, u, y - old_y, u - old_u), self.constraint_rho, self.data_mu)]

    def _with_signal_dual_scaled(self, state: ADMMState, power: int) -> ADMMState:
        """Convert u₀ from scaling by ρ to scaling by ``constraint_rho``, or back at power −1."""
        if self.constraint_rho is None or state.signal_dual is None:
            return state
        ratio = per_sample(state.rho / self.constraint_rho, state.signal_dual) ** power
        return state._replace(signal_dual=state.signal_dual * ratio)
