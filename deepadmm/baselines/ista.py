"""ISTA, on which the other baselines build, and FISTA."""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, cast

from torch import Tensor, nn

from deepadmm.backends.base import Carry, Needs
from deepadmm.baselines.data_term import nearest_signal
from deepadmm.baselines.iteration import Constants, Products, ProximalStep
from deepadmm.dictionaries import Dictionary
from deepadmm.dictionaries.operator import Operator
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.layers import ADMMState
from deepadmm.layers.learned_update import after_step, checked_step
from deepadmm.layers.parameters import Positive
from deepadmm.layers.x_update import refresh_atoms
from deepadmm.network.frozen import kept_for
from deepadmm.network.stages import (
    StageParts,
    by_stage,
    checked_dictionaries,
    parameter_names,
    per_layer,
)
from deepadmm.network.start import STARTS
from deepadmm.network.tying import Stages
from deepadmm.network.unrolled import Call, UnrolledNetwork
from deepadmm.utils.checks import one_of, positive_integer, positive_number

Thresholds = float | Tensor | Sequence[float | Tensor | Sequence[float]]
Shrinkages = str | nn.Module | Sequence[str | nn.Module]


class ISTA(UnrolledNetwork):
    """Proximal gradient steps on the problem of ``ADMMNet``.

    For one layer, ``z ← shrink(z + t Dᴴ(z₀ − Dz), t b)``, with ``t = step / ‖D‖²``. Under a
    measurement, z₀ is the signal that best suits both ``Dz`` and the data.

    Args:
        dictionaries: These, ``iterations``, ``threshold``, ``mu``, ``shrinkage``, ``start`` and
            ``smooth`` are as in ``ADMMNet``.
        step: The step size, as a multiple of the inverse Lipschitz constant. It is one value or
            one per layer.
        learn: Any of "dictionary", "threshold", "step", "mu" and "smooth".
        untied: The names from that list that have their own value in each iteration.
        layerwise: If True, no layer is influenced by the deeper ones, so the limit is that of
            coding one layer after another. The signal is then synthesised from the deepest code.
    """

    learnable: ClassVar[tuple[str, ...]] = ("dictionary", "threshold", "step", "mu", "smooth")
    # The method's definition learns these for each iteration, so a config need not list them.
    always_untied: ClassVar[tuple[str, ...]] = ()
    waits_for_device = True  # PyTorch checks the eigenvalues of DDᴴ on the host.

    def __init__(
        self,
        dictionaries: Sequence[Dictionary],
        *,
        iterations: int = 10,
        threshold: Thresholds = 0.1,
        mu: float | Sequence[float] = 1.0,
        step: float | Sequence[float] = 1.0,
        shrinkage: Shrinkages = "soft",
        learn: Sequence[str] = ("dictionary", "threshold"),
        untied: Sequence[str] = (),
        start: str = "zero",
        smooth: float | None = None,
        layerwise: bool = False,
    ) -> None:
        super().__init__()
        layers = checked_dictionaries(dictionaries)
        self.learn = parameter_names("learn", learn, self.learnable)
        self.untied = parameter_names("untied", untied, self.learnable)
        self.start, self.layerwise = one_of("start", start, STARTS), bool(layerwise)
        self._iterations = positive_integer("iterations", iterations)
        count = self._iterations if self.untied_parts() else 1
        parts = StageParts(layers, count, self.learn, self.untied)
        steps = [positive_number("step", each) for each in per_layer("step", step, len(layers))]
        arguments = (
            by_stage(parts.spread("dictionary", layer) for layer in layers),
            parts.z_updates(shrinkage, threshold),
            parts.spread("step", Positive(parts.tensor(steps))),
            parts.mus(mu),
            parts.gammas(smooth),
        )
        self.stages = Stages(map(ProximalStep, *arguments))

    def decode(self, codes: Sequence[Tensor]) -> Tensor:
        """Return ``D_1 z_1``, or ``D_1 ⋯ D_L z_L`` if the network is ``layerwise``."""
        if (
            self.layerwise
            and not isinstance(codes, Tensor)
            and len(codes) == len(self.dictionaries)
        ):
            codes = list(codes)
            for layer in range(len(codes) - 1, 0, -1):
                fit = self.dictionaries[layer](codes[layer])
                codes[layer - 1] = fit.reshape(codes[layer - 1].shape)
        return super().decode(codes)

    def config(self) -> dict[str, Any]:
        step = cast(ProximalStep, self.last_stage).step().tolist()
        return super().config() | {"step": step} | ({"layerwise": True} if self.layerwise else {})

    def extra_repr(self) -> str:
        return "layerwise=True" if self.layerwise else ""

    def _momenta(self) -> Iterator[float]:
        return itertools.repeat(0.0)

    def _support(self, iteration: int) -> float:
        """Return the fraction of each code that this iteration may leave unshrunk."""
        return 0.0

    def _products(self, stage: ProximalStep, layer: int, signal: Tensor) -> Products:
        operator = operator_of(stage.dictionaries[layer], signal.shape[1:])
        size = operator.largest_eigenvalue(operator.pack(signal))
        return Products(operator.synthesise_whole, operator.analyse_whole, size)

    def run_all(self, call: Call, needs: Needs) -> Carry:
        return self._finished(call, *deque(self._iterate(call), maxlen=1)[0])

    def run_each(self, call: Call) -> Iterator[Carry]:
        return (self._finished(call, *each) for each in self._iterate(call))

    def _iterate(self, call: Call) -> Iterator[tuple[Carry, ProximalStep, Constants]]:
        (state, signal_state, _), update = call.start, call.update
        stage, constants = cast(ProximalStep, self.stage_of(0)), None
        for index, (momentum, later) in zip(
            range(self.iterations), itertools.pairwise(self._momenta()), strict=False
        ):
            previous, stage = stage, cast(ProximalStep, self.stage_of(index))
            constants = self._constants(call, stage, state, previous, constants)
            if not index and self.start == "forward":
                state = stage.fed_forward(state, constants)
            before, state = state.codes, stage(state, constants, momentum, self._support(index))
            if later:
                changes = [new - old for new, old in zip(state.codes, before, strict=True)]
                state = state.with_layers(state.codes, changes, state.penalty_states())
            if update is not None:
                fit = self._fit(state, stage, constants)
                step = checked_step(update, index, fit, signal_state, stage, state.codes[0])
                state, signal_state = after_step(step, state), step.state
            yield Carry(state, signal_state), stage, constants

    def _constants(
        self,
        call: Call,
        stage: ProximalStep,
        state: ADMMState,
        previous: ProximalStep,
        known: Constants | None,
    ) -> Constants:
        """Prepare ``stage``. Whatever it shares with the ``previous`` stage is not done again."""

        def is_new(*names: str) -> bool:
            return any([*stage.modules_of(n)] != [*previous.modules_of(n)] for n in names)

        def new_products() -> Sequence[Products]:
            signals = enumerate((state.signal, *state.codes[:-1]))
            return [self._products(stage, *each) for each in signals]

        if known is None or is_new("dictionary", "encoder"):
            kept = kept_for(self, state.signal)
            products = new_products() if kept is None else kept.once(stage, new_products)
        else:
            products = known.products
        if known is None or is_new("mu") or call.update is not None:
            observation = call.observation
            observation = observation._replace(data=state.signal) if call.update else observation
            nearest = nearest_signal(observation, stage.mu()[0], state.signal, type(self).__name__)
        else:
            nearest = known.nearest
        return Constants(products, nearest, call.observation.weights, self.layerwise)

    def _finished(
        self, call: Call, carry: Carry, stage: ProximalStep, constants: Constants
    ) -> Carry:
        """Bring z₀ up to date. A step leaves the z₀ of the codes that it started from."""
        if call.observation.measurement is None:
            return carry
        signal = constants.nearest(self._fit(carry.state, stage, constants))
        return Carry(carry.state.with_signal(signal, None))

    def _fit(self, state: ADMMState, stage: ProximalStep, constants: Constants) -> Tensor:
        depth = len(state.codes) if self.layerwise else 1
        fit = state.codes[depth - 1]
        for layer in reversed(range(depth)):
            fit = constants.products[layer].synthesise(fit)
        return with_smooth_part(fit, state.signal, stage.gamma())


class FISTA(ISTA):
    """``ISTA`` with Nesterov's momentum (Beck and Teboulle, 2009). It has the same arguments."""

    def _momenta(self) -> Iterator[float]:
        yield 0.0
        t = 1.0
        while True:
            t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            yield (before - 1) / t


def operator_of(dictionary: Dictionary, signal_shape: Sequence[int]) -> Operator:
    """Return the dictionary as an operator. Unlike in ADMM, the atoms keep their norms."""
    refresh_atoms(dictionary, signal_shape)
    atoms = dictionary.atoms()
    return dictionary.scaled_operator(signal_shape, atoms.real.new_ones(len(atoms)))
