"""The multi-layer problem as the shared loop sees it: steps, residuals and the objective."""

import torch
from torch import Tensor

from deepadmm.engine import fused
from deepadmm.engine.objective import objective
from deepadmm.engine.rho import RhoPolicy
from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.iteration import ScaledDictionaries
from deepadmm.layers.state import Factors, Observation
from deepadmm.solver import Residuals, Splitting
from deepadmm.solver.loop import relative
from deepadmm.solver.tensors import per_sample, squared_norm

# The floors under the residuals' scales, as fractions of ‖z₀‖ and of ‖μD̄ᴴz₀‖.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-2, 1e-3
# Gathering the unfinished samples pays once this fraction of the batch has finished.
_WORTH_SKIPPING = 0.2
# A constraint's own penalty, in units of μ₁/‖W‖². The ρ that suits the codes can be far too weak.
_STIFFNESS = 30.0


class SparseCoding(Splitting[ADMMState]):
    """One repeated iteration, with a ρ for each sample.

    ``scaled`` takes the factorised dictionaries of an earlier problem that had the same ones.
    With ``stiff``, the constraint ``Wz₀ = s`` gets a fixed penalty of its own in place of ρ.
    """

    def __init__(
        self,
        stage: ADMMIteration,
        observation: Observation,
        start: ADMMState,
        *,
        scaled: ScaledDictionaries | None = None,
        stiff: bool = True,
    ) -> None:
        self.stage, self.observation = stage, observation
        self.scaled = scaled or [
            (norms, operator.for_any_rho()) for norms, operator in stage._scaled_dictionaries(start)
        ]
        self.fuse = fused.can_stand_in([stage], start)
        self._factors: Factors | None = None
        self._latest: Tensor | None = None

        (norms, operator), mu = self.scaled[0], stage.mu()[0]
        correlations = operator.analyse(operator.pack(start.signal))
        self.floors = torch.stack(
            [
                _PRIMAL_FLOOR * (mu * squared_norm(start.signal)).sqrt(),
                _DUAL_FLOOR * mu * squared_norm(correlations).sqrt(),
            ]
        )
        self.policy = RhoPolicy(stage, norms, correlations)
        self.constraint_weight = self.constraint_rho = None
        if observation.measurement is not None and start.signal_dual is not None:
            gain = squared_norm(observation.measurement(start.signal)) / squared_norm(start.signal)
            self.constraint_weight = mu / gain.nan_to_num(1.0)
            self.constraint_rho = _STIFFNESS * self.constraint_weight if stiff else None

    def advance(
        self, state: ADMMState, steps: int, finished: Tensor | None
    ) -> tuple[ADMMState, Residuals]:
        data, measurement = self.observation
        if (
            self._latest is None
            or finished is None
            or measurement is not None  # it may hold a value for each sample
            or finished.float().mean() < _WORTH_SKIPPING
        ):
            state, self._latest = self._advance(state, steps, self.observation, self.floors)
        else:
            rows = (~finished).nonzero()[:, 0]
            part, measured = self._advance(
                state.map(lambda values: values[rows]),
                steps,
                Observation(data[rows], None),
                self.floors[:, rows],
            )
            # These codes and duals came from an earlier step, so they are not the caller's.
            for whole, new in zip(state.variables()[1:], part.variables()[1:], strict=True):
                whole[rows] = new
            self._latest = self._latest.index_copy(1, rows, measured)
        return state, Residuals(self._latest[0], self._latest[1])

    def objective(self, state: ADMMState) -> Tensor:
        assert self._latest is not None
        return self._latest[2]

    def rho(self, state: ADMMState) -> Tensor:
        return state.rho

    def rho_factor(self, state: ADMMState, residuals: Residuals) -> Tensor:
        assert self._latest is not None
        return self.policy.factor(state.rho, *self._latest[3:])

    def rescale(self, state: ADMMState, factor: Tensor) -> ADMMState:
        return state.at_rho(state.rho * factor)

    def _advance(
        self, state: ADMMState, steps: int, observation: Observation, floors: Tensor
    ) -> tuple[ADMMState, Tensor]:
        """The new state, and (5, batch): two residuals, the objective, and two guides to ρ."""
        if self._factors is None or self._factors.rho is not state.rho:
            self._factors = self.stage._factorise(state, observation, self.scaled, state.rho, self.constraint_rho)
        factors, state = self._factors, self._in_constraint_units(state, 1)
        if self.fuse and steps > 1:
            state = fused.repeat(self.stage, state, observation, factors, steps - 1)
        else:
            for _ in range(steps - 1):
                state = self.stage(state, observation, factors)
        previous, state = state, self.stage(state, observation, factors)
        residuals, guides = self._residuals(previous, state, observation, factors, floors)
        fits = [
            ridge.operator.unpack(ridge.operator.synthesise(code * norms))
            for ridge, code, norms in zip(factors.ridges, state.codes, factors.norms, strict=True)
        ]
        value = objective(self.stage, state, observation, fits)
        return self._in_constraint_units(state, -1), torch.stack([*residuals, value, *guides])

    def _in_constraint_units(self, state: ADMMState, direction: int) -> ADMMState:
        """Between u₀ = γ₀/ρ, which a state always holds, and γ₀ over the constraint's penalty."""
        if self.constraint_rho is None or state.signal_dual is None:
            return state
        ratio = per_sample(state.rho / self.constraint_rho, state.signal_dual) ** direction
        return state._replace(signal_dual=state.signal_dual * ratio)

    def _residuals(
        self,
        previous: ADMMState,
        state: ADMMState,
        observation: Observation,
        factors: Factors,
        floors: Tensor,
    ) -> tuple[Residuals, tuple[Tensor, Tensor]]:
        """The residuals, and the ``ratio`` and ``imbalance`` that ``RhoPolicy.factor`` takes.

        With Δ for the last step, ``R⁻¹(z − x) = (Δu + (α − 1) R⁻¹Δz) / α``. Each x misses its
        optimality condition by ``μρ (R⁻¹Δz + (α − 1) Δu) / α``, and by the move of the layer below.
        """
        primal = dual = dragged = code_energy = dual_energy = dual_scale = torch.zeros_like(state.rho)
        alpha, (data, measurement) = float(self.stage.relaxation()), observation
        pull = None if measurement is None else state.signal - previous.signal
        for layer, (norms, mu) in enumerate(zip(factors.norms, factors.mu, strict=True)):
            change = state.codes[layer] - previous.codes[layer]
            moved, pushed = change * norms, state.duals[layer] - previous.duals[layer]
            primal = primal + mu / alpha**2 * squared_norm(pushed.add(moved, alpha=alpha - 1))
            missed = squared_norm(moved.add_(pushed, alpha=alpha - 1))
            dual = dual + (mu * state.rho / alpha).square() * missed
            if pull is not None:
                operator = factors.ridges[layer].operator
                dragged = dragged + mu.square() * squared_norm(operator.analyse(operator.pack(pull)))
            pull = change
            energy = mu * state.rho.square() * squared_norm(state.duals[layer])
            dual_energy, dual_scale = dual_energy + energy, dual_scale + mu * energy
            code_energy = code_energy + mu * squared_norm(state.codes[layer] * norms)
        primal_scale = code_energy
        if measurement is not None and self.constraint_weight is not None:
            primal = primal + self.constraint_weight * squared_norm(measurement(state.signal) - data)
            primal_scale = primal_scale + self.constraint_weight * squared_norm(data)
        residuals = Residuals(
            relative(primal.sqrt(), primal_scale.sqrt(), floors[0]),
            relative((dual + dragged).sqrt(), dual_scale.sqrt(), floors[1]),
        )
        # The move of the layer below does not shrink with ρ, so it must not drive ρ down.
        imbalance = residuals.primal / relative(dual.sqrt(), dual_scale.sqrt(), floors[1])
        return residuals, (relative(dual_energy.sqrt(), code_energy.sqrt(), floors[0]), imbalance)
