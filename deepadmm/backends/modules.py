"""The reference backend, which runs whatever the others cannot."""

from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.base import Backend, Carry, CodingTask, ForwardPass
from deepadmm.backends.top_k import TopKTask
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.layers.learned_update import after_step, checked_step
from deepadmm.layers.sparse_codes import SparseCodes

# A top-k iteration works on this many entries at once: on a CPU, and on any other device.
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**22, 2**28


class ModulesBackend(Backend):
    """Calls the modules in ``layers``, on any device, under ``torch.compile`` or ``torch.func``."""

    name = "modules"

    def unroll_obstacle(self, task: ForwardPass, forced: bool) -> None:
        return None

    def unroll(self, task: ForwardPass, carry: Carry, iterations: range) -> Carry:
        state, signal_state, update = carry.state, carry.signal_state, task.signal_update
        can_prune = task.needs == "deepest" and task.can_skip_modules
        for index, (stage, factors) in zip(iterations, task.factorised(iterations), strict=True):
            # A change travels one layer per iteration, so the last iterations can skip the layers
            # that are too far from the deepest code.
            signal, first = state.signal, len(state.codes) - (iterations.stop - index)
            if can_prune and first >= 0:
                state, _ = stage.update_codes(state.at_rho(factors.rho), factors, first)
            else:
                state = stage(state, task.observation, factors)
            if update is not None:
                fit = stage.dictionaries[0](state.codes[0])
                fit = with_smooth_part(fit.reshape(signal.shape), signal, stage.gamma())
                step = checked_step(update, index, fit, signal_state, stage, state.codes[0])
                state, signal_state = after_step(step, state), step.state
        return Carry(state, signal_state)

    def coder_obstacle(self, task: CodingTask, forced: bool) -> str | None:
        return "dictionary learning has no modules to run" if task.stage is None else None

    def coder(self, task: CodingTask) -> None:
        return None

    def top_k_obstacle(self, task: TopKTask, forced: bool) -> None:
        return None

    def top_k(self, task: TopKTask) -> SparseCodes:
        signal, (atoms, features) = task.signal, task.factors.atoms.shape
        if not task.can_skip_modules or task.threshold.ndim > 1:  # a hook sees the whole batch
            return _top_k_codes(task, signal)
        entries = max(atoms, task.stage.z_update.candidates * features)
        rows = max((_CPU_ENTRIES if signal.is_cpu else _DEVICE_ENTRIES) // entries, 1)
        parts = [_top_k_codes(task, part) for part in signal.split(rows)]
        return SparseCodes(*map(torch.cat, zip(*parts, strict=True)))


def _top_k_codes(task: TopKTask, signal: Tensor) -> SparseCodes:
    codes = None
    for left in reversed(range(task.iterations)):
        is_last = not (left or task.is_continued)
        codes = task.stage(signal, codes, task.factors, task.threshold, is_last)
    return cast(SparseCodes, codes)
