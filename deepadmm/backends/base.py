"""The interface of a backend, and the kinds of task that it can be given."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.backends.cache import Kept
from deepadmm.backends.coder import Coder, Codes, LayerProblem, StepSizes
from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.backends.top_k import TopKTask
from deepadmm.dictionaries.operator import Operator
from deepadmm.layers import ADMMIteration, ADMMState, LearnedSignalUpdate, ZUpdate
from deepadmm.layers.iteration import ScaledDictionaries, with_data_term
from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.layers.state import Factors, Observation
from deepadmm.layers.z_update import norm_of, penalty_of
from deepadmm.penalties.context import Context
from deepadmm.penalties.norms import is_l1
from deepadmm.utils.hooks import runs

# What a caller needs from a pass: the whole iterate, only the deepest code, or only the signal.
Needs = Literal["state", "deepest", "signal"]


class Carry(NamedTuple):
    """What passes between iterations: the iterate, and the state of a learned z₀-update.

    If a pass needs only the signal, a backend may give ``fit``, which is D₁z₁, and no valid codes.
    """

    state: ADMMState
    signal_state: Any = None
    fit: Tensor | None = None


class ForwardPass:
    """A network's fixed iterations on one batch.

    Attributes:
        start: A state with the shapes of this batch, whose ρ is the first stage's.
        from_zero: True if the codes and duals start at zero.
        needs: The part of the result that the caller uses.
        kept: What a frozen network has kept from its earlier calls, and otherwise None.
        can_skip_modules: True if no module is hooked or overridden, and nothing is being traced.
    """

    def __init__(
        self,
        stages: Sequence[ADMMIteration],
        untied: Sequence[str],
        start: ADMMState,
        observation: Observation,
        iterations: int,
        signal_update: LearnedSignalUpdate | None = None,
        *,
        from_zero: bool = False,
        needs: Needs = "state",
        kept: Kept | None = None,
    ) -> None:
        self.stages, self.untied, self.start, self.observation = stages, untied, start, observation
        self.signal_update, self.from_zero = signal_update, from_zero
        self.iterations, self.needs, self.kept = iterations, needs, kept
        self.can_skip_modules = layers_can_be_skipped(stages)
        self._scaled: ScaledDictionaries | None = None
        self._first_factors: Factors | None = None

    def is_plain(self) -> bool:
        """True for one layer with the ℓ1 penalty, no weights and no learned z₀-update."""
        if self.signal_update is not None or len(self.observation.weights) > 0:
            return False
        penalties = (penalty_of(stage.z_updates[0]) for stage in self.stages)
        return len(self.start.codes) == 1 and all(map(is_l1, penalties))

    def has_context(self) -> bool:
        """True if the first layer's penalty is a ``Context`` in every iteration."""
        return all(isinstance(penalty_of(stage.z_updates[0]), Context) for stage in self.stages)

    def needs_gradients(self) -> bool:
        """False if no gradient could flow. A user's code may use tensors that are hidden here."""
        if not torch.is_grad_enabled():
            return False
        data, measurement, _ = self.observation
        if data.requires_grad or not self.can_skip_modules or not self.is_plain():
            return True
        parts: list[Any] = [stage.dictionaries[0] for stage in self.stages]
        parts += [] if measurement is None else [measurement]
        if not all(part.closed_form_holds() for part in parts):
            return True
        modules = nn.ModuleList([*self.stages, *parts])
        return any(each.requires_grad for each in (*modules.parameters(), *modules.buffers()))

    def factors(self, stage: ADMMIteration) -> Factors:
        """Factorise for ``stage``. Whatever all stages share is computed once, at first use."""
        is_shared = not {"dictionary", "rho", "mu", "smooth"} & set(self.untied)
        if self._first_factors is not None and (is_shared or stage is self.stages[0]):
            return self._first_factors
        if self.kept is None or not runs(stage, ADMMIteration.factorise):
            factors = self._factorise(stage, self.observation)
        else:  # the layers' factors are kept, but the data term's depend on the call
            of_layers = partial(self._factorise, stage, Observation(self.start.signal, None))
            factors = self.kept.once(self.stages[0] if is_shared else stage, of_layers)
            factors = with_data_term(factors, self.start, self.observation, factors.rho)
        if is_shared or stage is self.stages[0]:
            self._first_factors = factors
        return factors

    def _factorise(self, stage: ADMMIteration, observation: Observation) -> Factors:
        if self._scaled is None or "dictionary" in self.untied:
            self._scaled = stage.scaled_dictionaries(self.start)
        rho = stage.rho() if "rho" in self.untied else self.start.rho
        return stage.factorise(self.start, observation, self._scaled, rho)

    def factorised(self, iterations: range) -> Iterator[tuple[ADMMIteration, Factors]]:
        stages = (self.stages[index % len(self.stages)] for index in iterations)
        return ((stage, self.factors(stage)) for stage in stages)


class CodingTask(NamedTuple):
    """Iterations without gradients that the caller drives through a ``Coder``.

    Attributes:
        signal: The signal to code, packed by the first layer's operator.
        start: The codes and duals to start from, or None for zero.
        exact: True if every iterate must equal the modules'. Otherwise only the fixed point must.
        stage: The modules that the layers describe, if there are any.
    """

    layers: Sequence[LayerProblem]
    signal: Tensor
    step_sizes: StepSizes
    start: Codes | None
    exact: bool
    stage: ADMMIteration | None = None

    @property
    def can_skip_modules(self) -> bool:
        return self.stage is None or layers_can_be_skipped([self.stage])


def layer_of(
    stage: ADMMIteration,
    index: int,
    operator: Operator,
    norms: Tensor,
    shape: torch.Size,
    weights: Tensor | None = None,
) -> LayerProblem:
    """Describe one layer of ``stage``. A user's z-update module has no threshold, and gets NaN."""
    update = stage.z_updates[index]
    penalty, norm = penalty_of(update), norm_of(update)
    bounds = update.threshold() / norms if isinstance(update, ZUpdate) else torch.nan * norms
    return LayerProblem(
        operator,
        norms,
        penalty.groups.pooled(bounds),
        stage.mu()[index],
        penalty.nonnegative,
        shape,
        l1=norm.l1 / norms if norm is not None and norm.l1 else None,
        l2=norm.l2 / norms.square() if norm is not None and norm.l2 else None,
        groups=penalty.groups,
        weights=weights,
        smooth=None if index else stage.gamma(),
    )


class SmallBatchRunner(ABC):
    """Runs a few samples through a frozen network of one layer, in one call. It is thread-safe."""

    name: str  # of its backend
    largest_batch: int  # larger ones take the backend's usual path

    @abstractmethod
    def run(self, signal: Tensor, *, decode: bool) -> Tensor | None:
        """Return the code, or with ``decode`` D₁z₁. Return None if a value is not finite."""


class Backend(ABC):
    """An implementation of the iterations.

    For each kind of task, an obstacle is the reason why the backend should not run it, or None.
    Being slower than another backend is an obstacle only if this one is not ``forced``. A faster
    backend is only asked about a task that ``can_skip_modules``.
    """

    name: str

    @abstractmethod
    def unroll_obstacle(self, task: ForwardPass, forced: bool) -> str | None: ...

    @abstractmethod
    def unroll(self, task: ForwardPass, carry: Carry, iterations: range) -> Carry:
        """Run these fixed iterations. Every iterate equals the modules', up to rounding."""

    @abstractmethod
    def coder_obstacle(self, task: CodingTask, forced: bool) -> str | None: ...

    @abstractmethod
    def coder(self, task: CodingTask) -> Coder | None:
        """Return a coder for ``task``, or None if the caller must run the modules."""

    def top_k_obstacle(self, task: TopKTask, forced: bool) -> str | None:
        return "it has no iterations for a TopKNet"

    def top_k(self, task: TopKTask) -> SparseCodes:
        """Return the codes of the unit atoms after the iterations."""
        raise NotImplementedError

    def small_batch_runner(self, task: ForwardPass) -> SmallBatchRunner | None:
        """Pack a frozen network for samples like those of ``task``, if that is supported."""
        return None
