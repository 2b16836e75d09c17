"""The backend for one real layer in plain PyTorch, with few passes over memory."""

import torch

from deepadmm.backends import inference, recurrence
from deepadmm.backends.base import Backend
from deepadmm.backends.coder import Coder
from deepadmm.backends.eligibility import NEEDS_MODULES, layers_can_be_skipped
from deepadmm.backends.in_place import InPlaceCoder
from deepadmm.backends.tasks import Carry, CodingTask, ForwardPass
from deepadmm.layers.z_update import penalty_of
from deepadmm.penalties import Context
from deepadmm.penalties.norms import SparseGroupNorm


class FusedBackend(Backend):
    """It runs on any device. The ℓ1 penalty without gradients runs in place, on two buffers."""

    name = "fused"

    def unroll_obstacle(self, task: ForwardPass, forced: bool) -> str | None:
        if not task.can_skip_modules:
            return NEEDS_MODULES
        if len(task.start.codes) > 1 or task.start.signal.is_complex():
            return "it needs one layer of real codes"
        if len(task.observation.weights) > 0:
            return "it takes no weights"
        penalties = [penalty_of(stage.z_updates[0]) for stage in task.stages]
        if all(isinstance(each, SparseGroupNorm) and each.is_l1 for each in penalties):
            return None
        is_context = all(isinstance(each, Context) for each in penalties)
        return None if is_context else "it needs the ℓ1 penalty or a Context"

    def unroll(self, task: ForwardPass, carry: Carry, iterations: range) -> Carry:
        if not iterations:
            return carry
        if torch.is_grad_enabled() or not task.is_plain():
            return recurrence.unroll(task, carry, iterations)
        return Carry(inference.unroll(task, carry.state, iterations, self.coder))

    def coder_obstacle(self, task: CodingTask, forced: bool) -> str | None:
        if task.stage is not None and not layers_can_be_skipped([task.stage]):
            return NEEDS_MODULES
        if len(task.layers) > 1 or task.signal.is_complex():
            return "it needs one layer of real codes"
        return None if task.layers[0].has_plain_penalty else "it needs the unweighted ℓ1 penalty"

    def coder(self, task: CodingTask) -> Coder:
        return InPlaceCoder(task.layers[0], task.signal, task.start)
