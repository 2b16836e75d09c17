"""``Dz`` at fixed codes, as a linear map of the atoms. Dictionary learning needs it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.dictionaries.dense import MatrixOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Operator


class FixedCodes(ABC):
    """``½‖mask · (signals − Dz)‖²`` as a function of the atoms, which are along axis 0.

    ``energies`` and ``sizes`` are each atom's Σz² and Σ|z|. Signals are kept packed by
    ``operator``, which holds the atoms that the codes were computed for.
    """

    operator: Operator
    energies: Tensor
    sizes: Tensor

    def __init__(self, signals: Tensor, mask: Tensor | None) -> None:
        self.signals, self.mask = self.pack(signals), None if mask is None else self.pack(mask)

    @abstractmethod
    def synthesise(self, atoms: Tensor) -> Tensor:
        """Return ``Dz``, packed."""

    @abstractmethod
    def correlate(self, signals: Tensor) -> Tensor:
        """Apply the adjoint of ``synthesise``."""

    def pack(self, signals: Tensor) -> Tensor:
        return self.operator.pack(signals)

    def observed(self, signals: Tensor) -> Tensor:
        return signals if self.mask is None else signals * self.mask

    def residual(self, fit: Tensor) -> Tensor:
        return self.observed(self.signals - fit)


class MatrixCodes(FixedCodes):
    def __init__(self, code: Tensor, atoms: Tensor, signals: Tensor, mask: Tensor | None) -> None:
        self.operator = MatrixOperator(atoms.T, atoms.shape[1:])
        super().__init__(signals, mask)
        self.code, self.energies, self.sizes = code, code.square().sum(0), code.abs().sum(0)

    def synthesise(self, atoms: Tensor) -> Tensor:
        return self.code @ atoms

    def correlate(self, signals: Tensor) -> Tensor:
        return self.code.T @ signals


class FilterCodes(FixedCodes):
    """The codes of filters, stored densely and applied by PyTorch's convolutions on any device."""

    def __init__(
        self,
        code: Tensor,
        filters: Tensor,
        stride: Sequence[int],
        signals: Tensor,
        mask: Tensor | None,
    ) -> None:
        with torch.enable_grad():
            self._probe = filters.detach().requires_grad_()
            self.operator = PolyphaseOperator(self._probe, stride, code.shape[2:])
            self._fit = self.operator.convolution.synthesise(code)
        super().__init__(signals, mask)
        self.stride, axes = stride, [0, *range(2, code.ndim)]
        self.code, self.energies, self.sizes = code, code.square().sum(axes), code.abs().sum(axes)

    def synthesise(self, atoms: Tensor) -> Tensor:
        return PolyphaseOperator(atoms, self.stride, self.code.shape[2:]).synthesise(self.code)

    def correlate(self, signals: Tensor) -> Tensor:
        return torch.autograd.grad(self._fit, self._probe, signals, retain_graph=True)[0]


def fixed_codes(
    code: Tensor, atoms: Tensor, stride: Sequence[int], signals: Tensor, mask: Tensor | None
) -> FixedCodes:
    """Wrap a code that is stored as a dense tensor."""
    if atoms.ndim == 2:
        return MatrixCodes(code, atoms, signals, mask)
    return FilterCodes(code, atoms, stride, signals, mask)
