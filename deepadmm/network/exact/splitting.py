"""The multi-layer problem as the shared loop sees it."""

import torch
from torch import Tensor

from deepadmm.fast import fused
from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.iteration import ScaledDictionaries
from deepadmm.layers.state import Factors, Observation
from deepadmm.network.exact import residuals
from deepadmm.network.exact.objective import objective
from deepadmm.network.exact.residuals import Progress, norm
from deepadmm.network.exact.rho import RhoPolicy
from deepadmm.solver import Residuals, Splitting
from deepadmm.solver.tensors import per_sample

# Gathering the unfinished samples pays once this fraction of the batch has finished.
_WORTH_SKIPPING = 0.2
# A constraint's own penalty, in units of μ₁/‖W‖². The ρ that suits the codes can be far too weak.
_STIFFNESS = 30.0


class SparseCoding(Splitting[ADMMState]):
    """One repeated iteration, with a ρ for each sample.

    ``scaled`` takes the factorised dictionaries of an earlier problem that had the same ones.
    With ``stiff``, the constraint ``Wz₀ = s`` gets a fixed penalty of its own in place of ρ.
    ``guess`` is the multiple of ``Wᴴs`` that fits s best, and so has the units of z₀.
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
            (norms, operator.for_any_rho()) for norms, operator in stage.scaled_dictionaries(start)
        ]
        self.fuse = fused.can_stand_in([stage], start)
        self._factors: Factors | None = None
        self._latest = start.rho.new_empty(0)  # the objective and Progress, (6, batch)

        (norms, operator), mu = self.scaled[0], stage.mu()[0]
        self.guess = start.signal
        self.constraint_unit = self.constraint_rho = None
        if observation.measurement is not None:
            gain = (norm(observation.measurement(start.signal)) / norm(start.signal)).nan_to_num(
                1.0
            )
            self.guess = start.signal / per_sample(gain.square(), start.signal)
            if start.signal_dual is not None:
                self.constraint_unit = mu.sqrt() / gain
                self.constraint_rho = _STIFFNESS * mu / gain.square() if stiff else None
        correlations = operator.analyse(operator.pack(self.guess))
        self.floors = residuals.floors(self.guess, correlations, mu)
        self.policy = RhoPolicy(stage, norms, correlations)

    def advance(
        self, state: ADMMState, steps: int, finished: Tensor | None
    ) -> tuple[ADMMState, Residuals]:
        data, measurement = self.observation
        if (
            finished is None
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
        return state, Residuals(self._progress.primal, self._progress.dual)

    def objective(self, state: ADMMState) -> Tensor:
        return self._latest[0]

    def rho(self, state: ADMMState) -> Tensor:
        return state.rho

    def rho_factor(self, state: ADMMState, residuals: Residuals) -> Tensor:
        return self.policy.factor(state.rho, self._progress)

    def rescale(self, state: ADMMState, factor: Tensor) -> ADMMState:
        return state.at_rho(state.rho * factor)

    @property
    def _progress(self) -> Progress:
        return Progress(*self._latest[1:])

    def _advance(
        self, state: ADMMState, steps: int, observation: Observation, floors: Tensor
    ) -> tuple[ADMMState, Tensor]:
        stage = self.stage
        if self._factors is None or self._factors.rho is not state.rho:
            self._factors = stage.factorise(
                state, observation, self.scaled, state.rho, self.constraint_rho
            )
        factors, state = self._factors, self._in_constraint_units(state, 1)
        if self.fuse:
            state, layer, fit = fused.repeat(stage, state, observation, factors, steps)
            layers, fits = [layer], [fit]
        else:
            tested = state
            for _ in range(steps):
                previous, state = state, stage(state, observation, factors)
            alpha = float(stage.relaxation())
            layers = residuals.layer_norms((tested, previous, state), observation, factors, alpha)
            parts = zip(factors.ridges, state.codes, factors.norms, strict=True)
            fits = [r.operator.unpack(r.operator.synthesise(z * norms)) for r, z, norms in parts]
        progress = residuals.progress(layers, factors, floors, self._constraint_norms(state))
        figures = torch.stack([objective(stage, state, observation, fits), *progress])
        return self._in_constraint_units(state, -1), figures

    def _constraint_norms(self, state: ADMMState) -> tuple[Tensor, Tensor]:
        (data, measurement), unit = self.observation, self.constraint_unit
        if measurement is None or unit is None:
            return torch.zeros_like(state.rho), torch.zeros_like(state.rho)
        return unit * norm(measurement(state.signal) - data), unit * norm(data)

    def _in_constraint_units(self, state: ADMMState, direction: int) -> ADMMState:
        """Between u₀ = γ₀/ρ, which a state always holds, and γ₀ over the constraint's penalty."""
        if self.constraint_rho is None or state.signal_dual is None:
            return state
        ratio = per_sample(state.rho / self.constraint_rho, state.signal_dual) ** direction
        return state._replace(signal_dual=state.signal_dual * ratio)
