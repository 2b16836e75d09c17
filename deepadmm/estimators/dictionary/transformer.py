"""The ``DictionaryLearning`` estimator."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from deepadmm.estimators._shared import ConvergenceWarning, at_full_precision, progress_counter
from deepadmm.estimators.dictionary.fitted import FittedDictionary
from deepadmm.estimators.dictionary.l1_method import L1Method
from deepadmm.estimators.dictionary.method import Method
from deepadmm.estimators.dictionary.rounds import Checkpoint, Limits, Rounds
from deepadmm.estimators.dictionary.settings import Plan, plan_layers
from deepadmm.estimators.dictionary.signals import Chunks
from deepadmm.estimators.dictionary.top_k.method import TopKMethod
from deepadmm.estimators.dictionary.top_k.settings import TopKPlan, top_k_plan
from deepadmm.utils.checks import non_negative_number, positive_integer, positive_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedDictionary):
    """Minimises ``Σ_ℓ ½‖z_{ℓ−1} − D_ℓ z_ℓ‖² + α_ℓ‖z_ℓ‖₁`` over codes and unit atoms, with z₀ = X.

    X is (samples, features) if ``kernel_size`` is None. Otherwise it is (samples, channels, *size),
    or a list of (channels, *size) whose sizes may differ. An entry is missing if it is NaN, or
    where ``mask`` is false. A round of learning updates the codes and then the atoms.

    Given a number of nonzeros, it minimises ``‖X − mean − Dz‖²`` instead, with one dense layer. X
    may then also be a list of shards or an iterable of batches, and has no missing entries.

    Args:
        n_components: The number of atoms, or a list with a number for each layer.
        alpha: The threshold b, in the units of X. None estimates it from the data.
        n_nonzero_coefs: The most nonzeros in a row's code. ``alpha``, if given, drops small codes.
        mean_nonzero_coefs: The mean number of nonzeros, which a learned threshold keeps. A row may
            have up to ``n_nonzero_coefs``, which is by default twice as many.
        centre: Whether to learn a mean. This and the next two need a number of nonzeros.
        nested: Whether to learn the atoms in groups, each from what the earlier groups leave. That
            keeps general features apart from specific ones, at some cost in the fit.
        max_coherence: An atom is pushed away from any more used one whose cosine with it is above
            this. It has the same purpose.
        kernel_size: The size of the filters, such as (64,) or (8, 8). None gives a dense matrix.
        stride: The stride along every axis. Like ``alpha`` and ``kernel_size``, it may be a list.
        positive_code, positive_dict: Whether the codes, and the atoms, must be non-negative.
        dict_init: The atoms to start from, shaped like ``components_``, or a network.
        sparse_output: Whether ``transform`` returns a SciPy CSR array.
        max_iter, max_time: The limits on the rounds and the seconds of ``fit``.
        tol: ``fit`` stops when the relative gain over the last third of its rounds is below this.
        random_state: The seed of the initial atoms and of the batches.
        device: The PyTorch device. None is the CPU.
        verbose: Whether to show progress. "auto" shows it on a terminal, after a second.

    Attributes:
        components_: The atoms, (atoms, features) or (atoms, channels, *kernel).
        alpha_: The threshold. With several layers, both are lists. You may assign to either.
        mean_: With ``centre``, the learned mean, (features,). You may assign to it too.
        network_: An ``ADMMNet`` with those values. For a number of nonzeros, it is a ``TopKNet``.
        converged_, n_iter_: Whether ``tol`` was met, and the number of rounds so far.
    """

    # Older pickles lack these arguments.
    n_nonzero_coefs: int | None = None
    mean_nonzero_coefs: float | None = None
    max_coherence: float | None = None
    centre = nested = sparse_output = False
    dict_init: Any = None
    # Only ``fit_resumably`` sets these.
    _checkpoint: Checkpoint | None = None
    _on_round_end: Callable[[Rounds], None] | None = None

    def __init__(
        self,
        n_components: int | Sequence[int] = 32,
        *,
        alpha: float | Sequence[float | None] | None = None,
        n_nonzero_coefs: int | None = None,
        mean_nonzero_coefs: float | None = None,
        centre: bool = False,
        nested: bool = False,
        max_coherence: float | None = None,
        kernel_size: Sequence[int] | Sequence[Sequence[int] | None] | None = None,
        stride: int | Sequence[int] = 1,
        positive_code: bool = False,
        positive_dict: bool = False,
        dict_init: Any = None,
        sparse_output: bool = False,
        max_iter: int = 2000,
        max_time: float | None = None,
        tol: float = 2e-3,
        random_state: int | np.random.RandomState | None = None,
        device: str | torch.device | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.n_nonzero_coefs = n_nonzero_coefs
        self.mean_nonzero_coefs = mean_nonzero_coefs
        self.centre = centre
        self.nested = nested
        self.max_coherence = max_coherence
        self.kernel_size = kernel_size
        self.stride = stride
        self.positive_code = positive_code
        self.positive_dict = positive_dict
        self.dict_init = dict_init
        self.sparse_output = sparse_output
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
        tol, method = non_negative_number("tol", self.tol), self._method(self._plan())
        limits = Limits(rounds, tol, time.perf_counter() + seconds)
        with progress_counter(self.verbose, "learning: round") as bar:
            loop = method.loop(X, mask, limits, self._checkpoint)
            bar.n = loop.learner.rounds
            for share in loop.rounds():
                bar.set_postfix_str(f"objective {share:.2%} of that at z = 0", refresh=False)
                bar.update()
                if self._on_round_end is not None:
                    self._on_round_end(loop)
        if message := loop.learner.unused_layer_message():
            raise ValueError(message)
        self._set_fitted(fitted := loop.result(), loop.converged)
        if fitted.notice:
            warnings.warn(fitted.notice, stacklevel=5)
        if tol and not (loop.converged or loop.was_stopped):
            message = f"The atoms were still improving after max_iter={rounds} rounds."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    @at_full_precision
    def partial_fit(self, X: Any, y: None = None, mask: Any = None) -> Self:
        """Continue learning, with about one pass over X. No part of X is stored."""
        plan, earlier = self._plan(), self._fitted() if self.__sklearn_is_fitted__() else None
        if earlier is not None and plan != earlier.learner.plan:
            changed = "the layers or alpha" if isinstance(plan, Plan) else "the model's arguments"
            raise ValueError(f"partial_fit cannot change {changed}: call fit, or clone")
        fitted = self._method(plan).one_pass(X, mask, earlier)
        self._set_fitted(fitted, converged=False)
        if message := fitted.learner.unused_layer_message():
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        if fitted.notice:
            warnings.warn(fitted.notice, stacklevel=5)
        return self

    def transform(self, X: Any, mask: Any = None) -> Any:
        """Return the last layer's codes, (samples, atoms, ...). A list of signals gives a list."""
        check_is_fitted(self)
        return self._method(self._learner.plan).transform(X, mask, self._fitted())

    def fit_transform(self, X: Any, y: None = None, mask: Any = None) -> Any:
        """Learn from X, and return its codes."""
        if isinstance(X, Iterator):
            raise ValueError("fit_transform reads X twice, but an iterator can be read only once")
        return self.fit(X, mask=mask).transform(X, mask)

    @torch.no_grad()
    def inverse_transform(self, X: Any) -> Any:
        """Reconstruct signals from the last layer's codes X, including any missing entries."""
        check_is_fitted(self)
        return self._method(self._learner.plan).inverse_transform(X, self._fitted())

    def plot(self, shape: Sequence[int] | None = None) -> "Figure":
        """Draw each layer's first 256 atoms, each scaled to its own peak.

        ``shape``, such as (8, 8) or (3, 8, 8), draws a dense first layer's atoms as patches.
        """
        from deepadmm.dictionaries.drawing import atoms_figure  # Matplotlib is slow to load

        check_is_fitted(self)
        return atoms_figure(self.network_.dictionaries, shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = not self._counts_nonzeros
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.network_.dictionaries[-1].atoms())

    @property
    def _counts_nonzeros(self) -> bool:
        return self.n_nonzero_coefs is not None or self.mean_nonzero_coefs is not None

    def _plan(self) -> Plan | TopKPlan:
        layers = plan_layers(self.n_components, self.alpha, self.kernel_size, self.stride)
        plan = Plan(layers, bool(self.positive_code), bool(self.positive_dict))
        if self._counts_nonzeros:
            return top_k_plan(plan, self)
        for name in "centre", "nested", "max_coherence":
            if getattr(self, name):
                raise ValueError(f"{name} needs n_nonzero_coefs or mean_nonzero_coefs")
        return plan

    def _method(self, plan: Plan | TopKPlan) -> Method:
        return (TopKMethod if isinstance(plan, TopKPlan) else L1Method)(self, plan)


def fit_resumably(
    estimator: DictionaryLearning,
    chunks: Chunks,
    start: Checkpoint | None,
    on_round_end: Callable[[Rounds], None],
) -> None:
    """Fit from scratch, or from a checkpoint that has the same signals and settings."""
    estimator._checkpoint, estimator._on_round_end = start, on_round_end
    estimator.fit(chunks)
