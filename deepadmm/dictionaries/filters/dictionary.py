"""A convolutional dictionary."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.dictionaries.base import StoredDictionary, random_atoms
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Operator
from deepadmm.utils.checks import floating_tensor, positive_integer


class ConvDictionary(StoredDictionary):
    """``signal[c] = Σ_m F[m, c] ∗ upsample(code[m])``, in one, two or three dimensions.

    F is (filters, channels, *kernel), signals are (batch, channels, *size) and codes are
    (batch, filters, *size / stride). The convolution is circular, with tap ``(k − 1) // 2`` at
    the origin.
    """

    def __init__(
        self,
        channels: int,
        filters: int,
        kernel_size: Sequence[int],
        *,
        stride: int | Sequence[int] = 1,
        complex: bool = False,
    ) -> None:
        if not isinstance(kernel_size, Sequence) or not 1 <= len(kernel_size) <= 3:
            raise ValueError(
                f"kernel_size must list 1 to 3 sizes, such as (8, 8); got {kernel_size!r}"
            )
        strides = stride if isinstance(stride, Sequence) else [stride] * len(kernel_size)
        if len(strides) != len(kernel_size):
            raise ValueError(f"stride must be one number or {len(kernel_size)}, got {stride!r}")
        shape = [positive_integer("filters", filters), positive_integer("channels", channels)]
        shape += [positive_integer("kernel_size", size) for size in kernel_size]
        super().__init__(random_atoms(shape, complex))
        self.filters, self.channels, self.kernel_size = shape[0], shape[1], tuple(shape[2:])
        self.stride = tuple(positive_integer("stride", step) for step in strides)

    @classmethod
    def from_tensor(cls, filters: Tensor, *, stride: int | Sequence[int] = 1) -> "ConvDictionary":
        """Copy a (filters, channels, *kernel) tensor, without normalising it."""
        filters = floating_tensor("filters", filters)
        if not 3 <= filters.ndim <= 5:
            raise ValueError(
                f"filters must be (filters, channels, *kernel), got {tuple(filters.shape)}"
            )
        count, channels = filters.shape[:2]
        return cls._from_values(filters, channels, count, filters.shape[2:], stride=stride)

    def forward(self, code: Tensor) -> Tensor:
        if code.ndim != 2 + len(self.stride) or code.shape[1] != self.filters:
            raise ValueError(
                f"code must have shape (batch, {self.filters}, {self._axis_names()}), "
                f"got {tuple(code.shape)}"
            )
        operator = PolyphaseOperator(self.to_tensor(), self.stride, code.shape[2:])
        return operator.unpack(operator.synthesise(code))

    def adjoint(self, signal: Tensor) -> Tensor:
        code_size = self.code_shape(signal.shape[1:])[1:]
        operator = PolyphaseOperator(self.to_tensor(), self.stride, code_size)
        return operator.analyse(operator.pack(signal))

    def atoms(self) -> Tensor:
        return self.to_tensor()

    def code_shape(self, signal_shape: Sequence[int]) -> tuple[int, ...]:
        if len(signal_shape) != 1 + len(self.stride) or signal_shape[0] != self.channels:
            raise ValueError(
                f"signal must have shape (batch, {self.channels}, {self._axis_names()}), "
                f"got samples of shape {tuple(signal_shape)}"
            )
        axes = list(zip(signal_shape[1:], self.stride, strict=True))
        if any(size % step or not size for size, step in axes):
            raise ValueError(
                f"signal size {tuple(signal_shape[1:])} must be a positive multiple "
                f"of the stride {self.stride}"
            )
        return (self.filters, *(size // step for size, step in axes))

    def config(self) -> dict[str, Any]:
        names = "channels", "filters", "kernel_size", "stride", "complex"
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items())

    def _axis_names(self) -> str:
        return ["length", "height, width", "depth, height, width"][len(self.stride) - 1]

    def code_redundancy(self) -> float:
        return super().code_redundancy() / torch.Size(self.stride).numel()

    _closed_form_of = (forward,)

    def _closed_operator(self, signal_shape: Sequence[int], norms: Tensor) -> Operator:
        filters = self.to_tensor() / norms.reshape(-1, *[1] * (len(self.stride) + 1))
        return PolyphaseOperator(filters, self.stride, self.code_shape(signal_shape)[1:])
