"""The ``DictionaryLearning`` estimator."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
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
    progress_counter,
    to_numpy,
)
from deepadmm.estimators.dictionary.fit_loop import Checkpoint, FitLoop
from deepadmm.estimators.dictionary.fitted import FittedDictionary
from deepadmm.estimators.dictionary.learner import LARGE_CHANGE, Learner
from deepadmm.estimators.dictionary.settings import Plan, plan_layers
from deepadmm.estimators.dictionary.signals import (
    Array,
    BatchSampler,
    Chunks,
    is_ragged,
    padded,
    validate_signals,
)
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
    """Minimises ``Σ_ℓ ½‖z_{ℓ−1} − D_ℓ z_ℓ‖² + α_ℓ‖z_ℓ‖₁`` over codes and unit atoms, with z₀ = X.

    X is (samples, features) if ``kernel_size`` is None. Otherwise it is (samples, channels, *size),
    or a list of (channels, *size) whose sizes may differ. An entry is missing if it is NaN, or
    where ``mask`` is false. A round of learning updates the codes and then the atoms.

    Args:
        n_components: The number of atoms, or a list with a number for each layer.
        alpha: The threshold b, in the units of X. None estimates it from the data.
        kernel_size: The size of the filters, such as (64,) or (8, 8). None gives a dense matrix.
        stride: The stride along every axis. Like the three above, it may be a list by layer.
        positive_code, positive_dict: Whether the codes, and the atoms, must be non-negative.
        max_iter, max_time: The limits on the rounds and the seconds of ``fit``.
        tol: ``fit`` stops when the relative gain over the last third of its rounds is below this.
        random_state: The seed of the initial atoms and of the batches.
        device: The PyTorch device. None is the CPU.
        verbose: Whether to show progress. "auto" shows it on a terminal, after a second.

    Attributes:
        components_: The atoms, (atoms, features) or (atoms, channels, *kernel).
        alpha_: The threshold. With several layers, both are lists. You may assign to either.
        network_: An ``ADMMNet`` with those atoms and thresholds.
        converged_, n_iter_: Whether ``tol`` was met, and the number of rounds so far.
    """

    # Only ``fit_resumably`` sets these.
    _checkpoint: Checkpoint | None = None
    _on_round_end: Callable[[FitLoop], None] | None = None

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
        """Learn from scratch. Large data, which may be memory-mapped, is read in random batches."""
        seconds = math.inf if self.max_time is None else positive_number("max_time", self.max_time)
        rounds = positive_integer("max_iter", self.max_iter)
        tol, deadline = non_negative_number("tol", self.tol), time.perf_counter() + seconds
        plan = self._plan()
        batches = BatchSampler(validate_signals(self, X, mask, plan.axes, reset=True), plan)
        whole = batches.whole() if batches.fits_one_batch else None
        with progress_counter(self.verbose, "learning: round") as bar:
            if self._checkpoint is None:
                learner = self._start_learner(batches, whole, deadline)
            else:
                learner = Learner(plan, 0, usable_device("device", self.device))
            loop = FitLoop(learner, batches, rounds, tol, deadline)
            if self._checkpoint is not None:
                loop.restore(self._checkpoint)
            bar.n = learner.rounds
            for share in loop.rounds(whole):
                bar.set_postfix_str(f"objective {share:.2%} of that at z = 0", refresh=False)
                bar.update()
                if self._on_round_end is not None:
                    self._on_round_end(loop)
        if message := learner.unused_layer_message():
            raise ValueError(message)
        self._set_fitted(learner, batches.chunks, loop.converged)
        if tol and not (loop.converged or loop.was_stopped):
            message = f"The atoms were still improving after max_iter={rounds} rounds."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    @at_full_precision
    def partial_fit(self, X: Any, y: None = None, mask: Any = None) -> Self:
        """Continue learning, with about one pass over X. No part of X is stored."""
        plan, learner = self._plan(), getattr(self, "_learner", None)
        if learner is not None and plan != learner.plan:
            raise ValueError("partial_fit cannot change the layers or alpha: call fit, or clone")
        is_first = learner is None
        batches = BatchSampler(validate_signals(self, X, mask, plan.axes, reset=is_first), plan)
        whole = batches.whole() if batches.fits_one_batch and len(batches) <= 2 else None
        if learner is None:
            learner = self._start_learner(batches, whole, math.inf)
        else:
            self._require_size(batches.chunks)
            self._apply_changes()
        before = learner.unit
        for count in range(len(batches) if whole is None else 1):
            signals = batches.draw(learner.random) if whole is None else whole
            if not (is_first or count):
                learner.adapt_threshold(signals, int(batches.positions.sum()))
            learner.minibatch_round(learner.batch(signals), batches.batch_size)
        self._set_fitted(learner, batches.chunks, converged=False)
        if message := learner.unused_layer_message():
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        if not before / LARGE_CHANGE < learner.unit < before * LARGE_CHANGE:
            warnings.warn(
                f"The stream's level has changed, so alpha_ has gone from {before:.3g} to "
                f"{learner.unit:.3g}. To keep one threshold, give alpha.",
                stacklevel=5,
            )
        return self

    def transform(self, X: Any, mask: Any = None) -> Any:
        """Solve for the last layer's codes, (samples, atoms, ...). A list gives a list."""
        check_is_fitted(self)
        axes = self._learner.plan.axes
        chunks = validate_signals(self, X, mask, axes, reset=False)
        self._require_size(chunks)
        codes, network, atoms = [], self.network_, self._learner.plan.max_atoms
        for chunk, (count, *shape) in enumerate(chunks.shapes):
            entries = atoms * math.prod(shape[1:])
            rows = max(min(_ENTRIES_PER_SOLVE // math.prod(shape), _CODES_PER_SOLVE // entries), 1)
            parts = (chunks.read(chunk, slice(n, n + rows)) for n in range(0, count, rows))
            codes.append(np.concatenate([self._encode(network, part) for part in parts]))
        return [code[0] for code in codes] if is_ragged(X, axes) else codes[0]

    def fit_transform(self, X: Any, y: None = None, mask: Any = None) -> Any:
        """Learn from X, and return its codes."""
        return self.fit(X, mask=mask).transform(X, mask)

    @torch.no_grad()
    def inverse_transform(self, X: Any) -> Any:
        """Reconstruct signals from the last layer's codes X, including any missing entries."""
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
        """Draw each layer's first 256 atoms, each scaled to its own peak.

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

    def _start_learner(self, batches: BatchSampler, whole: Array | None, until: float) -> Learner:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        first = batches.draw_first(np.random.default_rng([seed, 1])) if whole is None else whole
        if message := large_mean_warning(first):
            warnings.warn(message, stacklevel=6)
        learner = Learner(batches.plan, seed, usable_device("device", self.device))
        learner.start(first, deadline=until)
        return learner

    def _require_size(self, chunks: Chunks) -> None:
        for _, *shape in chunks.shapes if self._learner.plan.fixes_size else ():
            if tuple(shape) != self._signal_shape:
                raise ValueError(
                    f"the dense layer was learned for signals of shape {self._signal_shape}, "
                    f"but these are {tuple(shape)}"
                )

    def _encode(self, network: ADMMNet, values: Array) -> Array:
        values = padded(values, self._learner.plan)
        signals = torch.from_numpy(values).to(network.dictionaries[0].atoms())
        known = ~signals.isnan()
        solution = network.solve(signals, None if known.all() else Mask(known))
        return to_numpy(solution.codes[-1]).astype(values.dtype, copy=False)


def fit_resumably(
    estimator: DictionaryLearning,
    chunks: Chunks,
    start: Checkpoint | None,
    on_round_end: Callable[[FitLoop], None],
) -> None:
    """Fit from scratch, or from a checkpoint that has the same signals and settings."""
    estimator._checkpoint, estimator._on_round_end = start, on_round_end
    estimator.fit(chunks)
