"""The task of running the iterations of a coder with at most k nonzeros."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from deepadmm.backends.cache import Kept
from deepadmm.layers.refit import Refit
from deepadmm.layers.top_k_iteration import (
    TopKFactors,
    TopKIteration,
    TopKZUpdate,
    UnitGainXUpdate,
)
from deepadmm.penalties import TopK
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.hooks import any_global_hook, is_hooked, runs

_METHODS: tuple[Callable[..., Any], ...] = (
    TopKIteration.forward,
    UnitGainXUpdate.forward,
    TopKZUpdate.forward,
    TopK.largest,
    Refit.forward,
)


class TopKTask(NamedTuple):
    """Iterations from zero codes, without gradients.

    Attributes:
        kept: Where a backend keeps its own forms of the factors, for as long as they are used.
        signal: The centred samples, (batch, features).
        threshold: It broadcasts against (batch, atoms).
        exact: If False, the x-update may be rounded, so that nearly tied atoms change places.
        is_continued: True if the caller runs one more iteration.
        is_frozen: True if the factors serve many calls, and their atoms never change.
    """

    stage: TopKIteration
    factors: TopKFactors
    kept: Kept
    signal: Tensor
    threshold: Tensor
    iterations: int
    exact: bool = True
    is_continued: bool = False
    is_frozen: bool = False

    @property
    def can_skip_modules(self) -> bool:
        stage = self.stage
        modules = stage, stage.x_updates[0], stage.z_update, stage.z_update.shrinkage, stage.refit
        if not runs_eagerly() or any_global_hook() or any(map(is_hooked, modules)):
            return False
        return all(map(runs, modules, _METHODS))
