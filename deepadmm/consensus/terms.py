"""The interfaces of the local losses and the shared penalty, and the elastic net."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepadmm.penalties import prox
from deepadmm.utils.checks import positive_integer


class Loss(ABC):
    """The losses f_i of this process's ``blocks``. Each is a function of ``size`` numbers."""

    def __init__(
        self,
        blocks: int,
        size: int,
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        shape = positive_integer("blocks", blocks), positive_integer("size", size)
        self._zeros = torch.zeros(shape, dtype=dtype, device=device)

    @abstractmethod
    def prox(self, target: Tensor, step: Tensor) -> Tensor:
        """Return ``argmin_x f_i(x) + ‖x − target_i‖² / (2·step)`` by block, (blocks, size)."""

    def value(self, x: Tensor) -> Tensor:
        """Return ``Σ_i f_i(x)`` over these blocks. Only the reported objective uses it."""
        return x.new_full((), torch.nan)


class Penalty(ABC):
    """The shared penalty g. A ``separable`` one sums over entries, and takes a step for each."""

    separable = False

    @abstractmethod
    def prox(self, target: Tensor, step: Tensor) -> Tensor:
        """Return ``argmin_x g(x) + ‖x − target‖² / (2·step)``, (size,)."""

    def value(self, x: Tensor) -> Tensor:
        """Return ``g(x)``. Only the reported objective uses it."""
        return x.new_full((), torch.nan)


class ElasticNet(Penalty):
    """``Σ_j l1_j |x_j| + l2_j x_j² / 2``, with x ≥ 0 if ``positive``.

    Each weight is a number, or one for each entry. Zero weights leave an intercept unpenalised.
    """

    separable = True

    def __init__(
        self,
        l1: float | Sequence[float] | Tensor = 0.0,
        l2: float | Sequence[float] | Tensor = 0.0,
        *,
        positive: bool = False,
    ) -> None:
        self.l1, self.l2 = _as_weight(l1), _as_weight(l2)
        self.positive = positive
        for name, weight in (("l1", self.l1), ("l2", self.l2)):
            if not (weight.isfinite() & (weight >= 0)).all():
                raise ValueError(f"{name} must be finite, and zero or positive")

    def prox(self, target: Tensor, step: Tensor) -> Tensor:
        l1, l2 = self._weights(target)
        shrink = prox.nonnegative if self.positive else prox.soft
        return shrink(target, step * l1) / (1 + step * l2)

    def value(self, x: Tensor) -> Tensor:
        l1, l2 = self._weights(x)
        return (l1 * x.abs() + l2 / 2 * x.square()).sum()

    def _weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        for name, weight in (("l1", self.l1), ("l2", self.l2)):
            if weight.shape not in ((), x.shape):
                raise ValueError(
                    f"{name} must be one number or {len(x)}, got {tuple(weight.shape)}"
                )
        return self.l1.to(x), self.l2.to(x)


def _as_weight(weight: float | Sequence[float] | Tensor) -> Tensor:
    if isinstance(weight, Tensor):
        return weight.double()
    return torch.from_numpy(np.array(weight, np.float64, order="C"))  # any strides or byte order
