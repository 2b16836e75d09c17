"""The backend that runs the C++ kernel, and the tasks that it suits."""

from typing import cast

import torch
from torch import Tensor

from deepadmm.backends import inference
from deepadmm.backends.base import Backend, Carry, CodingTask, ForwardPass, SmallBatchRunner
from deepadmm.backends.coder import Coder, LayerProblem, StepSizes
from deepadmm.backends.native import context, top_k
from deepadmm.backends.native.filters import FilterCoder
from deepadmm.backends.native.frozen_matrix import FrozenMatrix
from deepadmm.backends.native.library import Kernel, current_kernel, describe_kernel
from deepadmm.backends.native.matrix import MatrixCoder
from deepadmm.backends.native.pair import PairCoder
from deepadmm.backends.recurrence import recurrence
from deepadmm.backends.top_k import TopKTask
from deepadmm.dictionaries.dense import MatrixOperator, RotatedOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.utils.tensors import full_precision, root_mean_square, sample_peak

# An eigendecomposition costs about this many iterations of one sample, for each row of the matrix.
_WORTH_ROTATING = 16
# A sample with fewer multiplications gains nothing from a working set, or from low precision.
_WORTH_SHORTCUTS = 2**13


class NativeBackend(Backend):
    """Runs on a CPU: sparse codes without gradients, and a ``Context`` with or without them."""

    name = "native"

    def unroll_obstacle(self, task: ForwardPass, forced: bool) -> str | None:
        if task.has_context():
            return signal_obstacle(task.start.signal) or context.obstacle(task)
        if torch.is_grad_enabled():
            return "it gives no gradients, except under a Context"
        if not task.is_plain():
            return "it needs one layer with the unweighted ℓ1 penalty, and no learned z₀-update"
        if not task.from_zero or "dictionary" in task.untied:
            return "it needs a tied dictionary, and codes that start from zero"
        if obstacle := signal_obstacle(signal := task.start.signal):
            return obstacle
        layer, step_sizes = inference.first_step(task)
        if is_matrix := isinstance(layer.operator, MatrixOperator):
            if obstacle := MatrixCoder.obstacle(layer):
                return obstacle
            work = task.iterations * len(signal)
            is_worthwhile = forced or task.kept is not None  # a frozen network keeps its eigenbasis
            if not is_worthwhile and work < _WORTH_ROTATING * layer.operator.atom_size:
                return "there is too little work to pay for its eigendecomposition"
        elif obstacle := FilterCoder.obstacle(layer, exact=True):
            return obstacle
        # NaN never exceeds a threshold, so a working set would hide a dictionary that has diverged.
        may_overflow = not _is_finite(layer) or step_sizes.beta != 1
        if may_overflow or _nears_underflow(layer, signal, step_sizes):
            return "its values must be finite, and far from overflow and underflow"
        if is_matrix or forced or _starts_sparse(layer, layer.operator.pack(signal), step_sizes):
            return None
        return "the codes start too dense"

    def unroll(self, task: ForwardPass, carry: Carry, iterations: range) -> Carry:
        if task.has_context():
            iterate = context.NativeIterate(cast(Kernel, current_kernel()), task, carry.state)
            return recurrence(task, carry, iterations, iterate) if iterations else carry

        def coder(coding: CodingTask) -> Coder:
            (layer,) = coding.layers
            if isinstance(layer.operator, MatrixOperator):
                layer = layer._replace(operator=layer.operator.for_any_rho())
            signal = layer.operator.pack(coding.signal)
            return self.coder(coding._replace(layers=[layer], signal=signal))

        return Carry(inference.unroll(task, carry.state, iterations, coder))

    def small_batch_runner(self, task: ForwardPass) -> SmallBatchRunner | None:
        if signal_obstacle(task.start.signal) or not FrozenMatrix.suits(task):
            return None
        return FrozenMatrix(cast(Kernel, current_kernel()), task)

    def top_k_obstacle(self, task: TopKTask, forced: bool) -> str | None:
        with full_precision(task.signal):  # Autocast only makes the task inexact.
            obstacle = signal_obstacle(task.signal)
        return obstacle or top_k.obstacle(cast(Kernel, current_kernel()), task, forced)

    def top_k(self, task: TopKTask) -> SparseCodes:
        return top_k.run(cast(Kernel, current_kernel()), task)

    def coder_obstacle(self, task: CodingTask, forced: bool) -> str | None:
        if obstacle := signal_obstacle(task.signal):
            return obstacle
        layer, exact = task.layers[0], _is_exact(task)
        if len(task.layers) > 1:
            if len(task.layers) > 2 or task.start is not None or task.exact:
                return "it solves at most two layers, from zero and with balance=True"
            if obstacle := PairCoder.obstacle(task.layers):
                return obstacle
            return "the samples are too small" if exact and not forced else None
        if isinstance(layer.operator, MatrixOperator) and (obstacle := MatrixCoder.obstacle(layer)):
            return obstacle
        if isinstance(layer.operator, RotatedOperator):
            return None
        if obstacle := FilterCoder.obstacle(layer, exact):
            return obstacle
        if task.start is not None and exact:
            return "it cannot resume a convolutional problem exactly"
        is_sparse = forced or _starts_sparse(layer, task.signal, task.step_sizes)
        return None if is_sparse else "the codes start too dense"

    def coder(self, task: CodingTask) -> Coder:
        kernel, layer = current_kernel(), task.layers[0]
        assert kernel is not None
        if len(task.layers) > 1:
            return PairCoder(kernel, task.layers, task.signal)
        kind = MatrixCoder if isinstance(layer.operator, RotatedOperator) else FilterCoder
        coder = kind(kernel, layer, task.signal, _is_exact(task))
        if task.start is not None:
            coder.resume(task.start, task.signal, task.step_sizes)
        return coder


def signal_obstacle(signal: Tensor) -> str | None:
    if type(signal) is not Tensor or not signal.is_cpu or signal.is_complex():
        return "it needs real tensors on the CPU"
    if torch.is_autocast_enabled("cpu"):
        return "it does not run under autocast"
    return None if current_kernel() else f"the kernel is not available ({describe_kernel()})"


def _is_exact(task: CodingTask) -> bool:
    """True if the coder should take no shortcuts. A solve of small samples gains none from them."""
    layer = task.layers[0]
    if task.stage is None or not isinstance(layer.operator, (PolyphaseOperator, RotatedOperator)):
        return task.exact
    return task.exact or layer.shape[1:].numel() * layer.operator.atom_size < _WORTH_SHORTCUTS


def _is_finite(layer: LayerProblem) -> bool:
    operator = layer.operator
    assert isinstance(operator, (PolyphaseOperator, MatrixOperator))
    atoms = operator.matrix if isinstance(operator, MatrixOperator) else operator.filters
    smooth = 0 if layer.smooth is None else layer.smooth
    return bool((atoms.sum() + layer.bounds.sum() + smooth).isfinite())


def _starts_sparse(layer: LayerProblem, signal: Tensor, step_sizes: StepSizes) -> bool:
    """True if a typical group would stay below its threshold after a first step on white noise."""
    if step_sizes.smooth is not None:
        signal = high_pass(layer.operator.unpack(signal), step_sizes.smooth)
    redundancy = layer.shape[1:].numel() / signal.shape[1:].numel()
    members = layer.groups.size * (len(signal) if layer.groups.joint else 1)
    size = root_mean_square(signal) * members**0.5
    typical = step_sizes.alpha * size / (step_sizes.rho + redundancy)
    limits = layer._replace(bounds=step_sizes.bounds).limits()
    return bool((typical * step_sizes.beta).mean() < limits.median())


def _nears_underflow(layer: LayerProblem, signal: Tensor, step_sizes: StepSizes) -> bool:
    """True if the kernel, which flushes subnormal numbers to zero, would lose digits of a sample.

    The kernel holds values of the signal's size, and of that size divided by ρ or an atom's norm.
    """
    peaks, limits = sample_peak(signal), torch.finfo(signal.dtype)
    divisor = max(float(layer.norms.max()), float(step_sizes.rho.max()), 1.0)
    least = divisor * limits.tiny / limits.eps**2
    return float(peaks.min()) < least and bool(((peaks > 0) & (peaks < least)).any())
