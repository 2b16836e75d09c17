"""The variables that pass between iterations, and the constants of a forward pass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from deepadmm.dictionaries.operator import Ridge
from deepadmm.measurements.base import Measurement, SignalSolve, Split
from deepadmm.utils.tensors import per_sample

Weights = Tensor | Sequence[Tensor | None] | None


class ADMMState(NamedTuple):
    """The iterate: z₀, (z_1, ..., z_L), their scaled duals, and the ρ that the duals are scaled by.

    ``signal_dual`` is None unless ``Wz₀`` has a variable of its own. ``rho`` is a scalar or
    (batch,). If any layer's penalty has a state, the states of all layers follow the L duals in
    ``duals``. Read them with ``memory``.
    """

    signal: Tensor
    codes: tuple[Tensor, ...]
    signal_dual: Tensor | None
    duals: tuple[Tensor, ...]
    rho: Tensor

    # These are methods, because PyTorch 2.6 cannot compile a named tuple's properties.
    def layer_duals(self) -> tuple[Tensor, ...]:
        return self.duals[: len(self.codes)]

    def penalty_states(self) -> tuple[Tensor, ...]:
        return self.duals[len(self.codes) :]

    def memory(self, layer: int) -> Tensor | None:
        """Return the state that the layer's penalty left for the next iteration."""
        states = self.penalty_states()
        return states[layer] if len(states) > 0 else None

    # These two avoid _replace, which older versions of torch.compile cannot trace.
    def with_layers(
        self, codes: Sequence[Tensor], duals: Sequence[Tensor], penalty_states: Sequence[Tensor]
    ) -> "ADMMState":
        # Programs unpack five fields, so the states cannot have a field of their own.
        duals = (*duals, *penalty_states)
        return ADMMState(self.signal, tuple(codes), self.signal_dual, duals, self.rho)

    def with_signal(self, signal: Tensor, signal_dual: Tensor | None) -> "ADMMState":
        return ADMMState(signal, self.codes, signal_dual, self.duals, self.rho)

    def at_rho(self, rho: Tensor) -> "ADMMState":
        """Return the same iterate for another ρ. The unscaled duals ρu do not change."""
        if rho is self.rho:
            return self
        ratio, dual = self.rho / rho, self.signal_dual
        signal_dual = None if dual is None else dual * per_sample(ratio, dual)
        duals = tuple(dual * per_sample(ratio, dual) for dual in self.layer_duals())
        return ADMMState(self.signal, self.codes, signal_dual, duals + self.penalty_states(), rho)

    def variables(self) -> list[Tensor]:
        """Return every tensor that an iteration changes."""
        optional = [] if self.signal_dual is None else [self.signal_dual]
        return [self.signal, *self.codes, *self.duals, *optional]

    def with_variables(self, variables: Sequence[Tensor]) -> "ADMMState":
        """Return a state with these tensors, given in the order of ``variables``."""
        layers = len(self.codes)
        return self._replace(
            signal=variables[0],
            codes=tuple(variables[1 : 1 + layers]),
            duals=tuple(variables[1 + layers : 1 + layers + len(self.duals)]),
            signal_dual=None if self.signal_dual is None else variables[-1],
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "ADMMState":
        """Apply ``function`` to every tensor, ρ included."""
        state = self.with_variables([function(variable) for variable in self.variables()])
        return state._replace(rho=function(self.rho))


class Observation(NamedTuple):
    """The data s, the measurement that it came through, and any weights on its thresholds.

    ``weights`` is empty, or has for each layer None or a tensor with as many axes as its code.
    """

    data: Tensor
    measurement: Measurement | None
    weights: tuple[Tensor | None, ...] = ()

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observation":
        """Apply ``function`` to the data and the weights."""
        weights = tuple(None if each is None else function(each) for each in self.weights)
        return Observation(function(self.data), self.measurement, weights)


class Factors(NamedTuple):
    """The factorisations. They depend only on (D, μ, ρ), so a pass computes them once.

    ``norms`` holds the diagonal of R⁻¹ for each layer, shaped to broadcast against its code.
    """

    rho: Tensor
    mu: Tensor
    norms: tuple[Tensor, ...]
    ridges: tuple[Ridge, ...]
    signal_solve: SignalSolve | None
    # The y-update and its step 1/ρ, if there is a signal_dual.
    split: tuple[Split, Tensor] | None = None
    weights: tuple[Tensor | None, ...] = ()


def weights_of(weights: Sequence[Tensor | None], layer: int) -> tuple[Tensor, ...]:
    """Return a layer's weights as extra arguments for its z-update: one tensor, or none."""
    own = weights[layer] if len(weights) > 0 else None
    return () if own is None else (own,)
