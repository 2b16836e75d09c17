"""Two convolutional layers, with no ridge solve for the second: ``kernel/pair_coder.h``."""

import math
from collections.abc import Sequence
from ctypes import c_void_p
from typing import cast

import numpy as np
from torch import Tensor

from deepadmm.backends.coder import Codes, LayerProblem, StepNorms, StepSizes
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import (
    address,
    aligned_array,
    channels_first,
    channels_last,
    spread,
)
from deepadmm.backends.native.base import NativeCoder
from deepadmm.backends.native.filters import MAX_ATOMS, MAX_TAPS, FilterCoder, geometry_of
from deepadmm.backends.native.library import Kernel
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.utils.tensors import per_atom, per_sample

# A larger μ₂ couples the two codes too tightly for alternating updates.
_MAX_WEIGHT = 2.0
# From the first check on, each doubling of the steps must shrink the squared step by this factor.
_FIRST_CHECK, _MIN_PROGRESS = 40, 2.0
_MAX_STEPS = 600


class PairCoder(NativeCoder):
    """This iteration is not proven to converge, so it asks for a fallback if it is slow."""

    max_density = 0.1
    lengthens_steps = True

    def __init__(self, kernel: Kernel, layers: Sequence[LayerProblem], like: Tensor) -> None:
        super().__init__(kernel, layers, like, exact=False)
        first, second = layers
        deep_operator = cast(PolyphaseOperator, second.operator)
        filters = channels_last(cast(PolyphaseOperator, first.operator).filters)
        geometry = geometry_of(filters, first.shape[2:])
        self.signal_shape = (self.batch, *first.shape[2:], geometry.channels)

        # The first code is the second layer's signal, and is padded to whole SIMD vectors.
        atoms = first.shape[1]
        padding = -atoms % (kernel("vector_bytes") // self.dtype.itemsize)
        deep = channels_last(deep_operator.whole_filters)
        deep = np.pad(deep, [*[(0, 0)] * (deep.ndim - 1), (0, padding)])
        norms = np.pad(self.norms[0], (0, padding), constant_values=1)
        bounds = spread(second.bounds / second.mu, second.shape[1], self.dtype)
        size = [n * step for n, step in zip(second.shape[2:], deep_operator.stride, strict=True)]
        state_shape = (self.batch, *size, atoms + padding)
        self.state = aligned_array((4, *state_shape), self.dtype)
        shape = (self.batch, *first.shape[2:], atoms + padding)
        self.make(
            "make_pair_coder",
            geometry,
            c_void_p(address(filters, (atoms, *filters.shape[1:]), self.dtype)),
            library.SecondLayer(
                geometry_of(deep, second.shape[2:], deep_operator.stride, deep_operator.origin),
                address(deep, (second.shape[1], *deep.shape[1:-1], shape[-1]), self.dtype),
                address(bounds, second.shape[1:2], self.dtype),
                address(norms, shape[-1:], self.dtype),
                float(second.mu),
                second.one_sided,
            ),
            library.State(*(address(values, shape, self.dtype) for values in self.state)),
        )
        self._next_check, self._last_change = _FIRST_CHECK, math.inf

    @staticmethod
    def obstacle(layers: Sequence[LayerProblem]) -> str | None:
        """Return the limit that the two ``layers`` break, or None if this coder can run them."""
        first, second = layers
        operator = second.operator
        for name, layer in (("first", first), ("second", second)):
            if not isinstance(layer.operator, PolyphaseOperator):
                return f"it solves two layers only if both have filters, and the {name} has none"
            if found := layer.extras():
                return f"it has no kernel for two layers with {found[0]} in the {name}"
        if obstacle := FilterCoder.obstacle(first, exact=True):
            return f"in the first of two layers, {obstacle}"
        taps = tuple(cast(PolyphaseOperator, operator).whole_filters.shape[2:])
        size = tuple(first.shape[2:])
        if any(count > length for count, length in zip(taps, size, strict=True)):
            return f"the second layer's filters, {taps}, are larger than the first code, {size}"
        sizes = [
            (second.shape[1], MAX_ATOMS, "filters"),
            (operator.atom_size, MAX_TAPS, "taps times channels"),
        ]
        for value, limit, what in sizes:
            if value > limit:
                return f"it takes at most {limit:,} {what} in a second layer, not {value:,}"
        largest = float(_MAX_WEIGHT * first.mu * first.norms.median() ** 2)
        if not float(second.mu) <= largest:
            return (
                f"μ₂ is {float(second.mu):.3g}, and it takes at most {largest:.3g}, which is "
                f"{_MAX_WEIGHT:g}μ₁ times the median squared norm of the first layer's atoms"
            )
        return None

    def _review(self, step_norms: Sequence[StepNorms], step_sizes: StepSizes) -> None:
        self._beta = step_sizes.beta
        if step_norms and self.steps_taken >= self._next_check:
            (last,) = step_norms
            changes = (last.dz_sq + last.extra_residual_sq) / last.z_sq
            change = float(changes.nan_to_num(0.0, 0.0).max())
            self.needs_fallback |= not change * _MIN_PROGRESS <= self._last_change
            self._next_check, self._last_change = 2 * self.steps_taken, change
        self.needs_fallback |= self.steps_taken >= _MAX_STEPS

    def multiplier_shapes(self) -> list[tuple[int, ...]]:
        return [self.signal_shape, self.state.shape[1:]]

    def deeper_multipliers(self) -> list[Tensor]:
        return [self.layers[1].mu * self._first_layer()[3]]

    def unload(self) -> Codes:
        w, _, z, _ = self._first_layer()
        code, dual = self.dense_iterate()
        dual.mul_(per_sample(self.layers[0].mu / self._beta, dual))
        return (z / per_atom(self.layers[0].norms, z), code), (z - w, dual)

    def _first_layer(self) -> list[Tensor]:
        """Return w, the second layer's fit, z and the second layer's residual."""
        return [channels_first(values)[:, : self.layers[0].shape[1]] for values in self.state]
