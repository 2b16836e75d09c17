"""A few samples through a frozen dense layer, with all the iterations in one call of a backend."""

from collections.abc import Callable

import torch
from torch import Tensor

from deepadmm.backends.base import SmallBatchRunner
from deepadmm.backends.override import settings
from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly

_NOT_EAGER = "that is not possible under autocast or torch.func"
_UNSUITABLE = (
    'that needs the native kernel and an ADMMNet with "soft" or "relu" shrinkage, codes that start '
    "from zero, and no smooth part, hook or overridden method"
)


class OneCall:
    """Skips a network's own bookkeeping, which takes longer than a few samples do.

    ``pack`` returns a runner for samples like its argument, or None. ``weight`` is any parameter
    of the network: it outlives a call of ``.to()``, and so tells the current dtype and device.
    """

    def __init__(self, pack: Callable[[Tensor], SmallBatchRunner | None], weight: Tensor) -> None:
        self._pack, self._weight = pack, weight
        self._runners: dict[tuple[torch.Size, torch.dtype], SmallBatchRunner | None] = {}

    def run(self, signal: Tensor, *, is_plain: bool, decode: bool) -> Tensor | None:
        """Return the code, or with ``decode`` D₁z₁. Return None if the network must run instead."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return None
        runner = self.runner_for(signal) if is_plain else "the call has more than a signal"
        if isinstance(runner, str):
            settings.note(f"The iterations do not run in one call, because {runner}.")
            return None
        settings.choose(runner.name)
        dtype = self._weight.dtype
        result = runner.run(signal if signal.dtype is dtype else signal.to(dtype), decode=decode)
        if result is not None:
            settings.note("The iterations run in one call.")
        return result

    def runner_for(self, signal: Tensor) -> SmallBatchRunner | str:
        """Return the runner for this batch, or the reason why there is none."""
        is_real = type(signal) is Tensor and signal.ndim > 1 and not signal.is_complex()
        if not (is_real and signal.is_cpu and self._weight.is_cpu):
            return "that needs a batch of real values on the CPU"
        if torch.is_autocast_enabled("cpu") or is_wrapped(signal):
            return _NOT_EAGER
        shape = signal.shape
        if (kind := (shape[1:], self._weight.dtype)) not in self._runners:
            if not runs_eagerly():
                return _NOT_EAGER
            with torch.no_grad():
                self._runners[kind] = self._pack(signal)
        if (runner := self._runners[kind]) is None:
            return _UNSUITABLE
        if settings.forced not in (None, runner.name):
            return f"the backend {settings.forced!r} is forced"
        if not 0 < shape[0] <= runner.largest_batch:
            return f"that suits at most {runner.largest_batch} samples"
        return runner
