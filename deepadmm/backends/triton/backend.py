"""The backend that runs the Triton kernels, and the tasks that it suits."""

import functools
import os
from typing import cast

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from deepadmm.backends import inference
from deepadmm.backends.base import Backend, Carry, CodingTask, ForwardPass
from deepadmm.backends.coder import Coder
from deepadmm.backends.recurrence import recurrence
from deepadmm.dictionaries.dense import MatrixOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Operator
from deepadmm.layers.z_update import penalty_of
from deepadmm.penalties.context import Context

# One program holds all the filters' codes, and all the feature maps, of its positions.
_MAX_FILTERS, _MAX_MAPS = 128, 64
# Beyond this many taps, the patches take several times the memory of the codes.
_MAX_TAPS = 256
# The ridge solve stores a matrix of this size at each frequency.
_MAX_CHANNELS = 16
# Compiling takes seconds for each new shape of dictionary. Smaller codes would never repay that.
_LEAST_ENTRIES = 2**20
# The kernels count positions in 32 bits.
_MAX_SIGNAL = 2**30
# The first GPUs with TF32 had this compute capability.
_LEAST_CAPABILITY = (8, 0)
# The kernels have not been tested with an earlier version.
_LEAST_TRITON = "3.6"


class TritonBackend(Backend):
    """Runs one layer on a CUDA GPU without gradients, with the ℓ1 penalty or a ``Context``.

    The modules that need Triton are imported only once it is known to work.
    """

    name = "triton"

    def unroll_obstacle(self, task: ForwardPass, forced: bool) -> str | None:
        if obstacle := _signal_obstacle(task.start.signal, forced):
            return obstacle
        if torch.is_grad_enabled():
            return "it gives no gradients"
        if len(task.start.codes) > 1 or task.observation.weights:
            return "it needs one layer and no weights"
        if not task.from_zero or "dictionary" in task.untied:
            return "it needs a tied dictionary, and codes that start from zero"
        if not task.has_context() and not task.is_plain():
            return "it needs a Context, or the ℓ1 penalty with no learned z₀-update"
        operator = task.factors(task.stages[0]).ridges[0].operator
        if task.has_context() and (obstacle := _context_obstacle(task, operator)):
            return obstacle
        return _layer_obstacle(operator, task.start.signal, task.start.codes[0].shape, forced)

    def unroll(self, task: ForwardPass, carry: Carry, iterations: range) -> Carry:
        if not task.has_context():
            return Carry(inference.unroll(task, carry.state, iterations, self.coder))
        from deepadmm.backends.triton.context import TritonIterate

        with torch.cuda.device_of(carry.state.signal):
            return recurrence(task, carry, iterations, TritonIterate(task, carry.state))

    def coder_obstacle(self, task: CodingTask, forced: bool) -> str | None:
        if obstacle := _signal_obstacle(task.signal, forced):
            return obstacle
        layer = task.layers[0]
        if len(task.layers) > 1 or not layer.has_plain_penalty:
            return "it needs one layer with the unweighted ℓ1 penalty"
        if task.start is not None or task.stage is None:
            return "it needs a tied dictionary, and codes that start from zero"
        return _layer_obstacle(layer.operator, task.signal, layer.shape, forced)

    def coder(self, task: CodingTask) -> Coder:
        from deepadmm.backends.triton.coder import TritonFilterCoder, TritonMatrixCoder

        is_matrix = isinstance(task.layers[0].operator, MatrixOperator)
        return (TritonMatrixCoder if is_matrix else TritonFilterCoder)(task.layers[0], task.signal)


def _signal_obstacle(signal: Tensor, forced: bool) -> str | None:
    # Triton's interpreter runs the kernels on a CPU, slowly. It serves for testing them.
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    if not (signal.is_cuda or is_interpreted) or type(signal) is not Tensor:
        return "it needs a CUDA GPU"
    if not forced and os.environ.get("DEEPADMM_TRITON", "on" if signal.is_cuda else "off") == "off":
        return "the environment variable DEEPADMM_TRITON turns it off"
    if signal.dtype != torch.float32:
        return "it needs real float32 tensors"
    return None if is_interpreted else _device_obstacle(signal.device)


@functools.cache
def _device_obstacle(device: torch.device) -> str | None:
    if torch.version.hip or torch.cuda.get_device_capability(device) < _LEAST_CAPABILITY:
        return "it needs an NVIDIA GPU of compute capability 8.0 or later"
    try:
        import triton

        triton.runtime.driver.active.get_current_target()  # this needs a C compiler
    except Exception as error:
        return f"Triton does not work here ({error})"
    is_old = TorchVersion(triton.__version__) < _LEAST_TRITON
    return f"it needs Triton {_LEAST_TRITON} or later" if is_old else None


def _layer_obstacle(
    operator: Operator, signal: Tensor, code_shape: torch.Size, forced: bool
) -> str | None:
    if not isinstance(operator, (MatrixOperator, PolyphaseOperator)):
        return "it needs a built-in dictionary, with no hook or overridden method"
    if not operator.overcomplete:
        return "it needs an overcomplete dictionary"
    if isinstance(operator, PolyphaseOperator):
        count, _, *kernel = operator.filters.shape
        if len(kernel) > 2 or count > _MAX_FILTERS or operator.atom_size > _MAX_TAPS:
            return f"it takes at most {_MAX_FILTERS} filters of {_MAX_TAPS} taps, in 1-D or 2-D"
        if any(taps > size for taps, size in zip(kernel, operator.code_size, strict=True)):
            return "the filters are larger than the signal"
    if signal.numel() > _MAX_SIGNAL:
        return "the batch is too large"
    is_worthwhile = forced or code_shape.numel() >= _LEAST_ENTRIES
    return None if is_worthwhile else "the codes are too small to pay for compiling its kernels"


def _context_obstacle(task: ForwardPass, operator: Operator) -> str | None:
    if not isinstance(operator, PolyphaseOperator) or len(operator.code_size) != 2:
        return "under a Context, it needs built-in 2-D filters"
    if operator.filters.shape[1] > _MAX_CHANNELS:
        return f"under a Context, it takes at most {_MAX_CHANNELS} channels times strides"
    if {"rho", "mu", "smooth"} & set(task.untied):
        return "under a Context, it needs the same ρ, μ and smooth part in every iteration"
    contexts = [cast(Context, penalty_of(stage.z_updates[0])) for stage in task.stages]
    if not all(each.has_own_convolutions() for each in set(contexts)):
        return "a convolution of the Context has a hook or is replaced"
    is_narrow = all(each.width <= _MAX_MAPS for each in contexts)
    return None if is_narrow else f"it takes a Context of width {_MAX_MAPS} at most"
