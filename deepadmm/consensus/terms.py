"""The terms of the objective: the local losses f_i and the shared penalty g."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from deepadmm.penalties import prox
from deepadmm.utils.checks import floating_tensor, positive_integer
from deepadmm.utils.tensors import identity_like

_MAX_NEWTON_STEPS = _MAX_HALVINGS = 50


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
        self.l1, self.l2, self.positive = _as_weight("l1", l1), _as_weight("l2", l2), positive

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


def _as_weight(name: str, weight: float | Sequence[float] | Tensor) -> Tensor:
    if not isinstance(weight, Tensor):  # NumPy copies any strides or byte order
        weight = torch.from_numpy(np.array(weight, np.float64, order="C"))
    if not (weight.isfinite() & (weight >= 0)).all():
        raise ValueError(f"{name} must be finite, and zero or positive")
    return weight.double()


class LinearLoss(Loss):
    """A sum over rows of a function of ``xᵀ·row``, with all of a process's blocks in one batch.

    X is one block (rows, size) with y (rows,), or a list of blocks with a list of their y.
    Shorter blocks are padded with zero rows, which do not affect x.
    """

    def __init__(self, X: Any, y: Any) -> None:
        several = isinstance(X, (list, tuple)) or getattr(X, "ndim", 2) == 3
        designs, targets = _checked_blocks(*((X, y) if several else ([X], [y])))
        first = designs[0]
        super().__init__(len(designs), first.shape[1], dtype=first.dtype, device=first.device)
        self._design = pad_sequence([block.to(first) for block in designs], batch_first=True)
        self._targets = pad_sequence([block.to(first) for block in targets], batch_first=True)
        self._is_row = pad_sequence([first.new_ones(len(t)) for t in targets], batch_first=True)

    def prox(self, target: Tensor, step: Tensor) -> Tensor:
        basis = self._row_space[1]
        projected = _matvec(basis, target)
        return target + _matvec(basis.mT, self._prox_in_row_space(projected, step) - projected)

    def value(self, x: Tensor) -> Tensor:
        return (self._row_losses(self._design @ x) * self._is_row).sum()

    @abstractmethod
    def _row_losses(self, predictions: Tensor) -> Tensor:
        """Return the loss of each row, (blocks, rows)."""

    @abstractmethod
    def _prox_in_row_space(self, target: Tensor, step: Tensor) -> Tensor:
        """Return the prox for the design ``_row_space[0]``, (blocks, rank)."""

    @cached_property
    def _row_space(self) -> tuple[Tensor, Tensor]:
        """The thin factors ``X = A B``, with orthogonal columns in A and orthonormal rows in B."""
        left, spectrum, right = torch.linalg.svd(self._design, full_matrices=False)
        return left * spectrum[:, None], right

    def _energies(self) -> Tensor:
        """Return each column's sum of squares and whether it is nonzero, y last: (2, size + 1)."""
        columns = torch.stack([self._design.square().sum((0, 1)), self._design.any(1).any(0)])
        targets = torch.stack([self._targets.square().sum(), self._targets.any()])
        return torch.cat([columns, targets[:, None]], dim=1)

    def _in_units(self, scale: Tensor) -> Self:
        """Return the same loss as a function of ``scale · x``."""
        scaled = copy.copy(self)
        scaled._design = self._design / scale
        for cached in ("_row_space", "_normal_equations"):
            vars(scaled).pop(cached, None)
        return scaled


class LeastSquares(LinearLoss):
    """``f_i(x) = ½‖y_i − X_i x‖²``, for one block (X, y) or for lists of blocks."""

    def _row_losses(self, predictions: Tensor) -> Tensor:
        return (predictions - self._targets).square() / 2

    def _prox_in_row_space(self, target: Tensor, step: Tensor) -> Tensor:
        energies, correlations = self._normal_equations
        return (target + step * correlations) / (1 + step * energies)

    @cached_property
    def _normal_equations(self) -> tuple[Tensor, Tensor]:
        rows = self._row_space[0]
        return rows.square().sum(1), _matvec(rows.mT, self._targets)


class Logistic(LinearLoss):
    """``f_i(x) = Σ log(1 + exp(−y·xᵀrow))``. The labels are 0 and 1, or −1 and 1."""

    def __init__(self, X: Any, y: Any) -> None:
        super().__init__(X, y)
        labels = set(self._targets[self._is_row > 0].unique().tolist())
        if not (labels <= {0, 1} or labels <= {-1, 1}):
            raise ValueError("y must hold the labels 0 and 1, or −1 and 1")
        self._targets = torch.where(self._targets > 0, 1.0, -1.0).to(self._targets)
        self._last: Tensor | None = None

    def _row_losses(self, predictions: Tensor) -> Tensor:
        return -F.logsigmoid(self._targets * predictions)

    def _prox_in_row_space(self, target: Tensor, step: Tensor) -> Tensor:
        """Run Newton's method with backtracking, warm-started from the last result."""
        rows, eps = self._row_space[0], torch.finfo(target.dtype).eps

        def objective(point: Tensor) -> Tensor:
            losses = self._row_losses(_matvec(rows, point)) * self._is_row
            return losses.sum(1) + (point - target).square().sum(1) / (2 * step)

        point = target if self._last is None else self._last
        for _ in range(_MAX_NEWTON_STEPS):
            wrong = torch.sigmoid(-self._targets * _matvec(rows, point))
            gradient = (point - target) / step - _matvec(rows.mT, self._targets * wrong)
            hessian = rows.mT @ (rows * (wrong * (1 - wrong))[..., None])
            move = torch.linalg.solve(hessian + identity_like(hessian) / step, gradient)
            before, expected = objective(point), (move * gradient).sum(1)
            for _ in range(_MAX_HALVINGS):
                rises = objective(point - move) > before * (1 + 100 * eps)
                if not rises.any():
                    break
                move = torch.where(rises[:, None], move / 2, move)
            point = point - move
            if (expected <= 100 * eps * before).all():
                break
        self._last = point
        return point


def _matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _checked_blocks(X: Sequence[Any], y: Sequence[Any]) -> tuple[list[Tensor], list[Tensor]]:
    if not len(X) or len(X) != len(y):
        raise ValueError(f"X and y must list the same blocks, got {len(X)} and {len(y)}")
    designs = [_real("X", block) for block in X]
    targets = [_real("y", block) for block in y]
    for index, (design, target) in enumerate(zip(designs, targets, strict=True)):
        fits = design.ndim == 2 and design.shape[1:] == designs[0].shape[1:]
        if not fits or not len(design) or target.shape != design.shape[:1]:
            raise ValueError(
                f"each block needs X (rows, size) of one size and y (rows,); block {index} "
                f"has {tuple(design.shape)} and {tuple(target.shape)}"
            )
    return designs, targets


def _real(name: str, block: Any) -> Tensor:
    """Keep float32, and convert the rest to float64: in float32, ``tol`` is close to rounding."""
    if not isinstance(block, Tensor):
        array = np.array(block, order="C")
        block = torch.from_numpy(array if array.dtype.kind in "fc" else array.astype(np.float64))
    if block.is_complex():
        raise ValueError(f"{name} must be real")
    return floating_tensor(name, block if block.dtype == torch.float32 else block.double())
