"""The one place that chooses what stands in for the layer modules.

| Work | Stand-in |
|---|---|
| one real layer, with gradients | ``fused.unroll`` |
| one real layer, without | a native coder where that is faster, and otherwise ``InPlaceCoder`` |
| one real layer with another penalty or weights, in ``solve`` | a native coder, if one suits it |
| one real layer under a ``Context`` | ``reweighted.unroll`` |
| the same under ``steer``, from zero and with one dictionary | ``steered.unroll`` |
| two convolutional layers, in ``solve`` | the native ``PairCoder`` |

Everything else, and any network with a replaced or hooked module, runs its modules.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.backends.coder import Coder, Codes, LayerProblem, StepSizes
from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.backends.in_place import InPlaceCoder
from deepadmm.backends.magnitudes import nears_underflow
from deepadmm.backends.native.filters import FilterCoder
from deepadmm.backends.native.library import Kernel, current_kernel
from deepadmm.backends.native.matrix import MatrixCoder
from deepadmm.backends.native.pair import PairCoder
from deepadmm.dictionaries.dense import MatrixOperator, RotatedOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Operator
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.layers import ADMMIteration, ADMMState, ZUpdate
from deepadmm.layers.z_update import context_of, penalty_of
from deepadmm.penalties import Context
from deepadmm.utils.hooks import runs
from deepadmm.utils.tensors import root_mean_square

# An eigenbasis pays for itself in this many iterations of one sample, for each row of the matrix.
_WORTH_ROTATING = 16
# A sample of fewer multiplications gains nothing from a working set, or from rough steps.
_WORTH_SHORTCUTS = 2**13


def is_one_plain_layer(stages: Sequence[ADMMIteration], signal: Tensor) -> bool:
    """Whether there is one real layer under the ℓ1 norm, whose modules can be skipped."""
    if len(stages[0].z_updates) > 1 or signal.is_complex() or not layers_can_be_skipped(stages):
        return False
    return all(stage.z_updates[0].shrinkage in ("soft", "relu") for stage in stages)


def is_one_reweighted_layer(stages: Sequence[ADMMIteration], signal: Tensor) -> bool:
    """The same under a ``Context``."""
    if len(stages[0].z_updates) > 1 or signal.is_complex():
        return False
    contexts = [context_of(stage.z_updates[0]) for stage in stages]
    is_own = all(each is not None and runs(each, Context.forward) for each in contexts)
    return is_own and layers_can_be_skipped(stages)


def layer_of(
    stage: ADMMIteration,
    index: int,
    operator: Operator,
    norms: Tensor,
    shape: torch.Size,
    weights: Tensor | None = None,
) -> LayerProblem:
    """A user's z-update has no bounds that a stand-in could use, and gets NaN."""
    update = stage.z_updates[index]
    bounds = update.threshold() / norms if isinstance(update, ZUpdate) else torch.nan * norms
    one_sided = getattr(update, "shrinkage", None) == "relu"
    layer = LayerProblem(
        operator, norms, bounds, stage.mu()[index], one_sided, shape, weights=weights
    )
    layer = layer if index else layer._replace(smooth=stage.gamma())
    penalty = penalty_of(update)
    if penalty is None:
        return layer
    return layer._replace(
        bounds=penalty.groups.pooled(bounds),
        one_sided=penalty.nonnegative,
        l1=penalty.l1 / norms if penalty.l1 else None,
        l2=penalty.l2 / norms.square() if penalty.l2 else None,
        group=penalty.groups.size,
        joint=penalty.groups.joint,
    )


def fixed_coder(
    layer: LayerProblem, state: ADMMState, step_sizes: StepSizes, planned: int | None
) -> Coder:
    """For ``is_one_plain_layer``. ``planned`` counts iterations that start from zero, if any do."""
    coder = None
    # No NaN passes a threshold, so a working set would hide a dictionary that has diverged.
    if (
        planned is not None
        and _kernel_for(state.signal)
        and _is_finite(layer)
        and not nears_underflow(layer, state.signal, step_sizes)
    ):
        prepared = layer
        if (
            MatrixCoder.suits(layer)
            and planned * layer.shape[0] >= _WORTH_ROTATING * layer.operator.atom_size
        ):
            prepared = layer._replace(operator=layer.operator.for_any_rho())
        coder = _native_coder(
            [prepared], prepared.operator.pack(state.signal), step_sizes, None, exact=True
        )
    return coder or InPlaceCoder(layer, state.signal, (state.codes, state.duals))


def solving_coder(
    stage: ADMMIteration,
    layers: Sequence[LayerProblem],
    signal: Tensor,
    step_sizes: StepSizes,
    start: Codes | None,
    *,
    exact: bool,
    native: bool,
) -> Coder | None:
    """A coder for the packed ``signal``, from ``start`` or from zero.

    With ``exact``, its iterates are the modules'. Without, only its fixed point is.
    """
    if signal.is_complex() or not layers_can_be_skipped([stage]):
        return None
    operator = layers[0].operator
    if isinstance(operator, (PolyphaseOperator, RotatedOperator)):
        exact |= layers[0].shape[1:].numel() * operator.atom_size < _WORTH_SHORTCUTS
    coder = _native_coder(layers, signal, step_sizes, start, exact) if native else None
    if coder is None and len(layers) == 1 and layers[0].has_plain_penalty:
        return InPlaceCoder(layers[0], signal, start)
    return coder


def learning_coder(
    layer: LayerProblem, signal: Tensor, step_sizes: StepSizes, start: Codes | None, *, native: bool
) -> Coder:
    """A coder for the packed ``signal``, for a few steps between two changes of the atoms."""
    coder = _native_coder([layer], signal, step_sizes, start, exact=False) if native else None
    return coder or InPlaceCoder(layer, signal, start)


def _native_coder(
    layers: Sequence[LayerProblem],
    signal: Tensor,
    step_sizes: StepSizes,
    start: Codes | None,
    exact: bool,
) -> Coder | None:
    kernel, layer = _kernel_for(signal), layers[0]
    if kernel is None:
        return None
    if len(layers) > 1:
        suits = len(layers) == 2 and start is None and not exact and PairCoder.suits(layers)
        return PairCoder(kernel, layers, signal) if suits else None
    coder: FilterCoder | MatrixCoder
    if isinstance(layer.operator, RotatedOperator) and MatrixCoder.suits(layer):
        coder = MatrixCoder(kernel, layer, signal, exact)
    elif (
        FilterCoder.suits(layer, exact)
        and (start is None or not exact)
        and _starts_sparse(layer, signal, step_sizes)
    ):
        coder = FilterCoder(kernel, layer, signal, exact)
    else:
        return None
    if start is not None:
        coder.resume(start, signal, step_sizes)
    return coder


def _kernel_for(signal: Tensor) -> Kernel | None:
    is_plain = type(signal) is Tensor and signal.device.type == "cpu"
    return current_kernel() if is_plain and not torch.is_autocast_enabled("cpu") else None


def _is_finite(layer: LayerProblem) -> bool:
    operator = layer.operator
    if not isinstance(operator, (PolyphaseOperator, MatrixOperator)):
        return False
    atoms = operator.matrix if isinstance(operator, MatrixOperator) else operator.filters
    smooth = 0 if layer.smooth is None else layer.smooth
    return bool((atoms.sum() + layer.bounds.sum() + smooth).isfinite())


def _starts_sparse(layer: LayerProblem, signal: Tensor, step_sizes: StepSizes) -> bool:
    """Whether the limits are above a typical group of w, after a first step on white noise."""
    if step_sizes.smooth is not None:
        signal = high_pass(layer.operator.unpack(signal), step_sizes.smooth)
    redundancy = layer.shape[1:].numel() / signal.shape[1:].numel()
    members = layer.group * (len(signal) if layer.joint else 1)
    typical = (
        step_sizes.alpha * root_mean_square(signal) * members**0.5 / (step_sizes.rho + redundancy)
    )
    limits = layer._replace(bounds=step_sizes.bounds).limits()
    return bool((typical * step_sizes.beta).mean() < limits.median())
