"""The scikit-learn estimator."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from deepadmm.estimators._shared import (
    ConvergenceWarning,
    as_array,
    at_full_precision,
    progress_bar,
    to_numpy,
)
from deepadmm.estimators.dictionary.batches import Array, Batches, Chunks, padded
from deepadmm.estimators.dictionary.complaints import idle_layer
from deepadmm.estimators.dictionary.fit_loop import Limits, Progress, learn
from deepadmm.estimators.dictionary.fitted import FittedDictionary
from deepadmm.estimators.dictionary.inputs import chunks_of, is_ragged
from deepadmm.estimators.dictionary.learner import LARGE_CHANGE, Learner
from deepadmm.estimators.dictionary.settings import Plan, plan_layers
from deepadmm.estimators.dictionary.threshold import large_mean_warning
from deepadmm.measurements import Mask
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import (
    non_negative_number,
    positive_integer,
    positive_number,
    usable_device,
)
from deepadmm.utils.tensors import full_precision, without_tf32

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENTRIES_PER_SOLVE, _CODES_PER_SOLVE = 2**19, 2**24


class DictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedDictionary):
    """``min Σ_ℓ ½‖z_{ℓ−1} − D_ℓ z_ℓ‖² + α_ℓ‖z_ℓ‖₁`` over the codes and unit atoms, with z₀ = X.

    X is (samples, features) if ``kernel_size`` is None. Otherwise it is (samples, channels, *size),
    or a list of (channels, *size) whose sizes may differ. An entry is missing if it is NaN, or
    where ``mask`` is false.

    Args:
        n_components: how many atoms; or a list, with a count for each layer.
        alpha: the threshold b, in the units of X. None takes it from the data.
        kernel_size: the filters' size, such as (64,) or (8, 8); None is a dense matrix.
        stride: of the filters, along every axis. This and the two above may list each layer's.
        positive_code, positive_dict: keep the codes, or the atoms, non-negative.
        max_iter, max_time: the most rounds that ``fit`` takes, and the most seconds.
        tol: ``fit`` ends once the last third of its rounds gained less than this share.
        random_state: the seed of the first atoms, and of the batches.
        device: where PyTorch computes; None is the CPU.
        verbose: show the rounds and the objective; "auto" does on a terminal, after a second.

    Attributes:
        components_: the atoms, (atoms, features) or (atoms, channels, *kernel).
        alpha_: the threshold. With several layers, both are lists. You may replace either.
        network_: an ``ADMMNet`` of those atoms and thresholds.
        converged_, n_iter_: whether ``tol`` was met, and the rounds so far.
    """

    def __init__(
        self,
        n_components: int | Sequence[int] = 32,
        *,
        alpha: float | Sequence[float | None] | None = None,
        kernel_size: Sequence[int] | Sequence[Sequence[int] | None] | None = None,
        stride: int | Sequence[int] = 1,
        positive_code: bool = False,
        positive_dict: bool = False,
        max_iter: int = 2000,
        max_time: float | None = None,
        tol: float = 2e-3,
        random_state: int | np.random.RandomState | None = None,
        device: str | torch.device | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.kernel_size = kernel_size
        self.stride = stride
        self.positive_code = positive_code
        self.positive_dict = positive_dict
        self.max_iter = max_iter
        self.max_time = max_time
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.verbose = verbose

    @torch.inference_mode(False)
    @torch.no_grad()
    @at_full_precision
    def fit(self, X: Any, y: None = None, mask: Any = None) -> Self:
        """Learn afresh. Large data, which may be memory-mapped, is read in random batches."""
        seconds = math.inf if self.max_time is None else positive_number("max_time", self.max_time)
        rounds = positive_integer("max_iter", self.max_iter)
        limits = Limits(rounds, non_negative_number("tol", self.tol), time.perf_counter() + seconds)
        plan = self._plan()
        batches = Batches(chunks_of(self, X, mask, plan.axes, reset=True), plan)
        whole = batches.whole() if batches.can_be_whole else None
        with progress_bar(
            self.verbose,
            bar_format="learning: round {n} [{elapsed}{postfix}]",
            delay=self.verbose == "auto",
        ) as bar:
            learner, progress = self._begin(batches, whole, limits.deadline)
            bar.n = learner.rounds

            def after_round(share: float, is_last: bool) -> bool:
                bar.set_postfix_str(f"objective {share:.2%} of zero codes'", refresh=False)
                bar.update()
                return self._after_round(learner, progress, is_last)

            ending = learn(learner, progress, batches, whole, limits, after_round)
        if complaint := idle_layer(learner):
            raise ValueError(complaint)
        self._publish(learner, batches.chunks, ending.converged)
        if limits.tol and not (ending.converged or ending.was_cut_short):
            message = f"The atoms were still improving after max_iter={rounds} rounds."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    @at_full_precision
    def partial_fit(self, X: Any, y: None = None, mask: Any = None) -> Self:
        """Go on learning, from about one pass over X. Nothing of X is kept."""
        plan, learner = self._plan(), getattr(self, "_learner", None)
        if learner is not None and plan != learner.plan:
            raise ValueError("partial_fit cannot change the layers or alpha: call fit, or clone")
        batches = Batches(chunks_of(self, X, mask, plan.axes, reset=learner is None), plan)
        whole = batches.whole() if batches.can_be_whole and len(batches) <= 2 else None
        is_first = learner is None
        if learner is None:
            learner, _ = self._begin(batches, whole, math.inf)
        else:
            self._require_size(batches.chunks)
            self._apply_changes()
        before = learner.unit
        for count in range(len(batches) if whole is None else 1):
            signals = batches.draw(learner.random) if whole is None else whole
            if not (is_first or count):
                learner.follow(signals, int(batches.positions.sum()))
            learner.absorb(learner.batch(signals), batches.wanted)
        self._publish(learner, batches.chunks, converged=False)
        if complaint := idle_layer(learner):
            warnings.warn(complaint, ConvergenceWarning, stacklevel=5)
        if not before / LARGE_CHANGE < learner.unit < before * LARGE_CHANGE:
            warnings.warn(
                f"The stream's level has changed, so alpha_ has gone from {before:.3g} to "
                f"{learner.unit:.3g}. To keep one threshold, give alpha.",
                stacklevel=5,
            )
        return self

    def transform(self, X: Any, mask: Any = None) -> Any:
        """The last layer's exact codes: (samples, atoms, ...), or a list for a list of signals."""
        check_is_fitted(self)
        axes = self._learner.plan.axes
        chunks = chunks_of(self, X, mask, axes, reset=False)
        self._require_size(chunks)
        codes, network = [], self.network_
        atoms = max(layer.atoms for layer in self._learner.plan.layers)
        for chunk, (count, *shape) in enumerate(chunks.shapes):
            entries = atoms * math.prod(shape[1:])
            rows = max(min(_ENTRIES_PER_SOLVE // math.prod(shape), _CODES_PER_SOLVE // entries), 1)
            parts = (chunks.read(chunk, slice(n, n + rows)) for n in range(0, count, rows))
            codes.append(np.concatenate([self._solved(network, part) for part in parts]))
        return [code[0] for code in codes] if is_ragged(X, axes) else codes[0]

    def fit_transform(self, X: Any, y: None = None, mask: Any = None) -> Any:
        """Learn from X, and return its codes."""
        return self.fit(X, mask=mask).transform(X, mask)

    @torch.no_grad()
    def inverse_transform(self, X: Any) -> Any:
        """The signals that the last layer's codes X stand for, with nothing missing."""
        check_is_fitted(self)
        plan, dictionaries = self._learner.plan, self.network_.dictionaries
        if is_ragged(X, plan.axes):
            return [self.inverse_transform(np.asarray(as_array(code))[None])[0] for code in X]
        codes = check_array(as_array(X), dtype=[np.float64, np.float32], allow_nd=True, order="C")
        shapes = [padded(np.empty((0, *self._signal_shape)), plan).shape[1:]]
        for dictionary in dictionaries[:-1] if plan.fixes_size else ():
            shapes.append(dictionary.code_shape(shapes[-1]))
        values = torch.tensor(codes).to(dictionaries[0].atoms())
        for index in reversed(range(len(dictionaries))):
            with without_tf32(), full_precision(values):
                values = dictionaries[index](values)
            values = values.reshape(len(values), *shapes[index]) if plan.fixes_size else values
        return to_numpy(values).astype(codes.dtype, copy=False)

    def plot(self, shape: Sequence[int] | None = None) -> "Figure":
        """A figure of each layer's first 256 atoms, each scaled to its own peak.

        ``shape``, such as (8, 8) or (3, 8, 8), draws a dense first layer's atoms as patches.
        """
        from deepadmm.dictionaries.drawing import atoms_figure  # Matplotlib is slow to load

        check_is_fitted(self)
        return atoms_figure(self.network_.dictionaries, shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.network_.dictionaries[-1].atoms())

    def _plan(self) -> Plan:
        layers = plan_layers(self.n_components, self.alpha, self.kernel_size, self.stride)
        return Plan(layers, bool(self.positive_code), bool(self.positive_dict))

    def _begin(
        self, batches: Batches, whole: Array | None, deadline: float
    ) -> tuple[Learner, Progress]:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        first = batches.draw_first(np.random.default_rng([seed, 1])) if whole is None else whole
        if complaint := large_mean_warning(first):
            warnings.warn(complaint, stacklevel=6)
        learner = Learner(batches.plan, seed, usable_device("device", self.device))
        learner.start(first, deadline)
        return learner, Progress(learner.random.bit_generator.state, learner.atoms)

    def _after_round(self, learner: Learner, progress: Progress, is_last: bool) -> bool:
        """True stops the fit. The command overrides this to save as it goes."""
        return False

    def _require_size(self, chunks: Chunks) -> None:
        for _, *shape in chunks.shapes if self._learner.plan.fixes_size else ():
            if tuple(shape) != self._signal_shape:
                raise ValueError(
                    f"the dense layer was learned for signals of shape {self._signal_shape}, "
                    f"and these are {tuple(shape)}"
                )

    def _solved(self, network: ADMMNet, values: Array) -> Array:
        values = padded(values, self._learner.plan)
        signals = torch.from_numpy(values).to(network.dictionaries[0].atoms())
        known = ~signals.isnan()
        solution = network.solve(signals, None if known.all() else Mask(known))
        return to_numpy(solution.codes[-1]).astype(values.dtype, copy=False)
