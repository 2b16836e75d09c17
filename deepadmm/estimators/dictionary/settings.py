"""The estimator's checked arguments, by layer. Pickles store ``LayerPlan`` and ``Plan``."""

import math
from collections.abc import Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import positive_integer, positive_number

_NETWORK_ITERATIONS = 30


class LayerPlan(NamedTuple):
    """A dense layer has an empty ``kernel`` and ``stride``. A None ``threshold`` is automatic."""

    atoms: int
    threshold: float | None
    kernel: tuple[int, ...]
    stride: tuple[int, ...]


class Plan(NamedTuple):
    layers: tuple[LayerPlan, ...]
    positive_code: bool
    positive_dict: bool

    @property
    def axes(self) -> int:
        """The number of a signal's axes after its channels."""
        return len(self.layers[0].kernel)

    @property
    def max_atoms(self) -> int:
        return max(layer.atoms for layer in self.layers)

    @property
    def fixes_size(self) -> bool:
        """Whether there is a dense layer, which accepts signals of only one size."""
        return not self.layers[-1].kernel

    @property
    def stride(self) -> int:
        """The product of the strides. Every signal size must be a multiple of it."""
        return math.prod(layer.stride[0] for layer in self.layers if layer.stride)

    @property
    def receptive_field(self) -> list[int]:
        """The entries of a signal, along each axis, that one code of the deepest filters spans."""
        spans = [1] * self.axes
        for layer in reversed([layer for layer in self.layers if layer.kernel]):
            axes = zip(spans, layer.stride, layer.kernel, strict=True)
            spans = [(span - 1) * step + taps for span, step, taps in axes]
        return spans

    def network(
        self, atoms: Sequence[Tensor], thresholds: Sequence[float], rho: float | None = None
    ) -> ADMMNet:
        """Build the network. ``rho`` is for its unrolled iterations; ``solve`` chooses its own."""
        dictionaries = [
            ConvDictionary.from_tensor(values, stride=layer.stride)
            if layer.kernel
            else DenseDictionary.from_tensor(values.T)
            for layer, values in zip(self.layers, atoms, strict=True)
        ]
        return ADMMNet(
            dictionaries,
            threshold=list(thresholds),
            shrinkage="relu" if self.positive_code else "soft",
            iterations=_NETWORK_ITERATIONS,
            rho=rho,
            learn=("dictionary", "threshold", "rho"),
        )


def plan_layers(counts: Any, alpha: Any, kernel_size: Any, stride: Any) -> tuple[LayerPlan, ...]:
    """Check the arguments. Each is one value for all layers, or a list with one per layer."""
    counts = list(counts) if _is_list(counts) else [counts]
    if not counts:
        raise ValueError("n_components must list one or more layers")
    is_nested = _is_list(kernel_size) and not all(isinstance(k, Number) for k in kernel_size)
    kernels = _per_layer(
        "kernel_size", kernel_size if is_nested else [kernel_size] * len(counts), counts
    )
    alphas, strides = _per_layer("alpha", alpha, counts), _per_layer("stride", stride, counts)
    layers: list[LayerPlan] = []
    for count, threshold, size, step in zip(counts, alphas, kernels, strides, strict=True):
        kernel, step = _kernel(size), positive_integer("stride", step)
        if layers and kernel and len(kernel) != len(layers[-1].kernel):
            raise ValueError(
                f"kernel_size {kernel} cannot follow {layers[-1].kernel or None}: every layer of "
                "filters has the same number of axes, and dense layers come last"
            )
        if not kernel and step > 1 and (_is_list(stride) or not layers):
            raise ValueError(f"a stride of {step} needs a kernel_size")
        threshold = None if threshold is None else positive_number("alpha", threshold)
        count = positive_integer("n_components", count)
        layers.append(LayerPlan(count, threshold, kernel, (step,) * len(kernel)))
    return tuple(layers)


def _is_list(value: Any) -> bool:
    return isinstance(value, (list, tuple)) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _per_layer(name: str, value: Any, counts: list[Any]) -> list[Any]:
    if not _is_list(value):
        return [value] * len(counts)
    if len(value) != len(counts):
        raise ValueError(f"{name} lists {len(value)} layers, but n_components has {len(counts)}")
    return list(value)


def _kernel(size: Any) -> tuple[int, ...]:
    if size is None:
        return ()
    if not _is_list(size) or not 1 <= len(size) <= 3:
        raise ValueError(f"kernel_size must list 1 to 3 sizes, such as (8, 8); got {size!r}")
    return tuple(positive_integer("kernel_size", taps) for taps in size)
