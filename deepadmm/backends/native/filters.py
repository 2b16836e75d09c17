"""One convolutional layer on a working set: ``kernel/filter_coder.h`` and ``group_coder.h``."""

import ctypes
import math
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from typing import cast

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from deepadmm.backends.coder import Codes, LayerProblem, StepSizes
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import Array, address, channels_last, spread
from deepadmm.backends.native.base import NativeCoder
from deepadmm.backends.native.library import Geometry, Kernel
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator

# The kernel stores an atom's index in 16 bits, and a tap's offset within its tile in 32.
MAX_ATOMS, MAX_TAPS = 2**16 - 1, 2**13
# The ridge solve takes time in proportion to the square of the channels times the strides.
MAX_CHANNELS = 16
# Beyond this many taps, a scan at every step costs more than PyTorch's FFTs of the code maps.
_MAX_TAPS_TO_SCAN = 1024
# A scan takes as long for fewer filters than this, so the limits on their taps are lower.
_LANES = 16


class FilterCoder(NativeCoder):
    max_density = 0.25

    def __init__(self, kernel: Kernel, layer: LayerProblem, like: Tensor, exact: bool) -> None:
        super().__init__(kernel, [layer], like, exact)
        operator = cast(PolyphaseOperator, layer.operator)
        filters = channels_last(operator.filters)
        geometry = geometry_of(filters, layer.shape[2:], phases=operator.stride)
        wanted = (layer.shape[1], *filters.shape[1:-1], like.shape[1])
        self.signal_shape = (self.batch, *layer.shape[2:], geometry.channels)
        self.geometry, self.filter_shape = geometry, wanted
        self.lengthens_steps = not exact
        bank = geometry, c_void_p(address(filters, wanted, self.dtype))
        if layer.has_plain_penalty:
            self.make("make_filter_coder", *bank)
        else:
            self.terms = PenaltyTerms(layer, self.dtype)
            self.make("make_group_coder", *bank, self.terms.structure)

    @staticmethod
    def obstacle(layer: LayerProblem, exact: bool) -> str | None:
        """Return the limit that ``layer`` breaks, or None if this coder can run it."""
        operator = layer.operator
        if not isinstance(operator, PolyphaseOperator):
            return "it needs filters, or a small matrix with an ℓ1 or elastic-net penalty"
        atoms, channels = operator.filters.shape[:2]
        share = min(max(atoms, _LANES // 4), _LANES) / _LANES
        taps = int(share * (_MAX_TAPS_TO_SCAN if exact else MAX_TAPS))
        where = f" in each of {atoms:,} filters" + (" when every step scans" if exact else "")
        limits = [
            (atoms, MAX_ATOMS, "filters"),
            (channels, MAX_CHANNELS, "channels times strides"),
            (channels, atoms, "channels times strides, one for each filter"),
            (operator.atom_size, taps, f"taps times channels{where}"),
        ]
        for value, limit, what in limits:
            if value > limit:
                return f"it takes at most {limit:,} {what}, and the dictionary has {value:,}"
        return None

    def resume(self, start: Codes, signal: Tensor, step_sizes: StepSizes) -> None:
        """Load ``start``. The kernel stores u as −D̄ᵀq, which is exact only at a fixed point."""
        (code,), (dual,) = start
        operator = self.layers[0].operator
        prior = self.layers[0].scaled(code).add_(dual)
        if step_sizes.smooth is None:
            inverse = operator.gram_inverse(step_sizes.rho)
        else:
            inverse = operator.smooth_inverse(step_sizes.rho, step_sizes.smooth)
        q = channels_last(inverse(signal - operator.synthesise(prior)))
        codes = channels_last(code)
        iterate = library.Iterate(
            address(codes, self.code_shape, self.dtype),
            self.signal_address(q),
            address(self.norms[0], self.code_shape[-1:], self.dtype),
        )
        self.for_samples("read_iterate", iterate, None)

    def replace_filters(self, layer: LayerProblem) -> None:
        """Continue from the same codes with new filters. The next step scans."""
        filters = channels_last(cast(PolyphaseOperator, layer.operator).filters)
        self.on_codes("replace_filters", address(filters, self.filter_shape, self.dtype))
        self.layers, self._next_scan = [layer], self.steps_taken

    def on_codes(self, name: str, *addresses: int | None) -> None:
        """Call a function of ``kernel/fixed_codes.h``."""
        self.call(name, self.is_double, self.geometry, *map(c_void_p, addresses))

    def unload(self) -> Codes:
        code, dual = self.dense_iterate()
        return (code,), (dual,)

    def sparse_codes(self) -> tuple[Tensor, ...]:
        count, shape = c_int64(), self.layers[0].shape
        norms = c_void_p(address(self.norms[0], shape[1:2], self.dtype))
        self.call("list_nonzeros", self.is_double, norms, None, None, ctypes.pointer(count))
        offsets, values = np.empty(count.value, np.int64), np.empty(count.value, self.dtype)
        lists = [c_void_p(address(each, [count.value], each.dtype)) for each in (offsets, values)]
        self.call("list_nonzeros", self.is_double, norms, *lists, ctypes.pointer(count))
        self.free()  # free the working set, which is as large as these lists
        order = offsets.argsort()
        offsets, nonzeros = offsets[order], torch.from_numpy(values[order])
        indices = np.empty((len(shape), len(offsets)), np.int64)
        for axis in reversed(range(len(shape))):
            np.divmod(offsets, shape[axis], out=(offsets, indices[axis]))
        code = torch.sparse_coo_tensor(
            torch.from_numpy(indices), nonzeros, shape, is_coalesced=True, check_invariants=False
        )
        return (code,)


def geometry_of(
    filters: Array,
    code_size: Sequence[int],
    stride: Sequence[int] = (),
    origin: Sequence[int] = (),
    phases: Sequence[int] = (),
) -> Geometry:
    """Describe ``filters``, (atoms, *kernel, channels), in 3-D. The added axes come first."""
    atoms, *kernel, channels = filters.shape
    if not 1 <= len(kernel) == len(code_size) <= 3 or min(*filters.shape, *code_size) < 1:
        raise ValueError(f"Filters of shape {filters.shape} do not fit codes of size {code_size}.")
    if channels % math.prod(phases):
        raise ValueError(f"{channels} channels cannot hold the phases of a stride of {phases}.")

    def full(values: Sequence[int], fill: int) -> tuple[int, ...]:
        return (*[fill] * (3 - len(values)), *values)

    extents = full(code_size, 1), full(kernel, 1), full(stride, 1), full(origin, 0), full(phases, 1)
    return Geometry(*extents, channels, atoms)


class PenaltyTerms:
    """The groups, weights, l1 and l2 of a penalty, in the layout of ``kernel/penalty.h``.

    This owns the arrays that ``structure`` points to, so it must outlive the C++ coder.
    """

    def __init__(self, layer: LayerProblem, dtype: DTypeLike) -> None:
        atoms, group = layer.shape[1], layer.groups.size
        if group < 1 or atoms % group:
            raise ValueError(f"{atoms} atoms cannot be divided into groups of {group}.")
        zeros = np.zeros(atoms, dtype)
        self.l1 = zeros if layer.l1 is None else spread(layer.l1, atoms, dtype)
        self.l2 = zeros if layer.l2 is None else spread(layer.l2, atoms, dtype)
        self.weights = _weights(layer).astype(dtype, "C", copy=False)
        shape = self.weights.shape
        strides = shape[1] * shape[2], shape[2], 1
        self.structure = library.Terms(
            address(self.l1, [atoms], dtype),
            address(self.l2, [atoms], dtype),
            address(self.weights, shape, dtype),
            *(stride if size > 1 else 0 for stride, size in zip(strides, shape, strict=True)),
            group,
        )


def _weights(layer: LayerProblem) -> Array:
    """Return the weights as (batch, positions, atoms). A broadcast axis has length 1."""
    if layer.weights is None:
        return np.ones((1, 1, 1))
    weights = layer.weights.expand(layer.shape)
    kept = [slice(None if stride else 1) for stride in weights.stride()]
    positions = zip(weights.stride()[2:], layer.shape[2:], strict=True)
    if any(stride and size > 1 for stride, size in positions):
        kept = kept[:2]
    weights = weights[tuple(kept)]
    return channels_last(weights).reshape(len(weights), -1, weights.shape[1])
