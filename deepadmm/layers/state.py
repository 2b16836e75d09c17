"""What passes from one iteration to the next, and what stays the same during a pass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from deepadmm.dictionaries.operator import Ridge
from deepadmm.measurements.base import Measurement, SignalSolve
from deepadmm.measurements.split import Split
from deepadmm.utils.tensors import per_sample


class Steering(NamedTuple):
    """What the next iteration starts from.

    The codes and duals change their units with the ``signal`` by a ``factor`` (batch,). A ``hint``
    is added to the maps of the first layer's ``Context``, and has their shape.
    """

    signal: Tensor
    factor: Tensor | None = None
    hint: Tensor | None = None


# From an iteration's index and its estimate of the signal: a Steering, or its first two parts.
Steer = Callable[[int, Tensor], tuple[Tensor, Tensor | None] | Steering]


class ADMMState(NamedTuple):
    """The iterate: z₀, (z_1, ..., z_L), their scaled duals, and the ρ that the duals are scaled by.

    ``signal_dual`` is None unless ``Wz₀`` is split off. ``rho`` is a scalar or (batch,). If any
    layer has a ``Context``, ``duals`` goes on with each layer's maps, which ``memory`` reads.
    """

    signal: Tensor
    codes: tuple[Tensor, ...]
    signal_dual: Tensor | None
    duals: tuple[Tensor, ...]
    rho: Tensor

    def memory(self, layer: int) -> Tensor | None:
        """What the layer's ``Context`` left for the next iteration."""
        index = len(self.codes) + layer
        return self.duals[index] if index < len(self.duals) else None

    def with_signal(self, signal: Tensor, signal_dual: Tensor | None) -> "ADMMState":
        """Spelt out, since older versions of ``torch.compile`` cannot trace ``_replace``."""
        return ADMMState(signal, self.codes, signal_dual, self.duals, self.rho)

    def at_rho(self, rho: Tensor) -> "ADMMState":
        """The same iterate under another ρ: the unscaled duals ρu do not change."""
        if rho is self.rho:
            return self
        ratio, dual = self.rho / rho, self.signal_dual
        signal_dual = None if dual is None else dual * per_sample(ratio, dual)
        layers = len(self.codes)
        duals = tuple(dual * per_sample(ratio, dual) for dual in self.duals[:layers])
        return ADMMState(self.signal, self.codes, signal_dual, duals + self.duals[layers:], rho)

    def variables(self) -> list[Tensor]:
        """Every tensor that an iteration changes."""
        optional = [] if self.signal_dual is None else [self.signal_dual]
        return [self.signal, *self.codes, *self.duals, *optional]

    def with_variables(self, variables: Sequence[Tensor]) -> "ADMMState":
        """The inverse of ``variables``."""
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
    """Everything that depends only on (D, μ, ρ), and so is worked out once for a pass.

    ``norms`` holds the diagonal of R⁻¹ for each layer, shaped to broadcast against its code.
    """

    rho: Tensor
    mu: Tensor
    norms: tuple[Tensor, ...]
    ridges: tuple[Ridge, ...]
    signal_solve: SignalSolve | None
    # If there is a signal_dual: the y-update, and its step 1/ρ.
    split: tuple[Split, Tensor] | None = None
    weights: tuple[Tensor | None, ...] = ()


def weights_of(weights: Sequence[Tensor | None], layer: int) -> tuple[Tensor, ...]:
    """A layer's weights, as the last arguments of its z-update. A user's own never gets any."""
    own = weights[layer] if len(weights) > 0 else None
    return () if own is None else (own,)
