"""Data terms f(y), which say how near ``y = Wz₀`` must be to the data s."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.penalties.shrinkage import soft
from deepadmm.utils.tensors import (
    inner_product,
    per_sample,
    sample_norm,
    sample_sum,
    squared_norm,
)


class DualValue(NamedTuple):
    """``min_y f(y) + θ⟨λ, y⟩ ≥ θ·linear − θ²/2·quadratic`` for ``0 ≤ θ ≤ most``, per sample."""

    linear: Tensor
    quadratic: Tensor
    most: Tensor


class Loss(ABC):
    """One data term for each sample. ``size`` is its weight or its radius: a scalar or (batch,)."""

    def __init__(self, data: Tensor, size: Tensor) -> None:
        self.data, self.size = data, size

    @abstractmethod
    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        """The minimiser of ``step · f + ½‖· − y‖²``, for a scalar step or one for each sample."""

    def value(self, y: Tensor) -> Tensor:
        """f less its least value, (batch,). Where f is infinite, it is that of a point nearby."""
        return self._zeros()

    def least_value(self) -> Tensor:
        """``f(s)``, (batch,)."""
        return self._zeros()

    def distance(self, y: Tensor) -> Tensor:
        """From y to where f is finite, (batch,)."""
        return self._zeros()

    @abstractmethod
    def dual(self, multiplier: Tensor) -> DualValue:
        """What ``value`` adds to the dual objective at multiples of λ."""

    def admissible(self, multiplier: Tensor) -> Tensor:
        """The nearest λ whose dual value is not −∞."""
        return multiplier

    def _zeros(self) -> Tensor:
        return self.data.real.new_zeros(self.data.shape[0])

    def _linear(self, slope: Tensor) -> DualValue:
        return DualValue(slope, self._zeros(), self._zeros() + torch.inf)


class Equality(Loss):
    """``y = s``."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        return self.data

    def distance(self, y: Tensor) -> Tensor:
        return sample_norm(y - self.data)

    def dual(self, multiplier: Tensor) -> DualValue:
        return self._linear(inner_product(multiplier, self.data))


class Ball(Loss):
    """``‖y − s‖₂ ≤ ε``."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        miss = y - self.data
        length = squared_norm(miss).clamp_min(torch.finfo(self.size.dtype).tiny).sqrt()
        return y - miss * per_sample((length - self.size).relu() / length, miss)

    def distance(self, y: Tensor) -> Tensor:
        return (squared_norm(y - self.data).sqrt() - self.size).relu()

    def dual(self, multiplier: Tensor) -> DualValue:
        reach = self.size * squared_norm(multiplier).sqrt()
        return self._linear(inner_product(multiplier, self.data) - reach)


class Cell(Loss):
    """``|y − s| ≤ size``, where ``size`` has a value for each entry."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        return self.data + (y - self.data).clamp(-self.size, self.size)

    def dual(self, multiplier: Tensor) -> DualValue:
        reach = sample_sum(multiplier.abs() * self.size)
        return self._linear(inner_product(multiplier, self.data) - reach)


class Squared(Loss):
    """``μ₀/2 ‖y − s‖²``."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        pull = per_sample(self.size * step, y)
        return y + (self.data - y) * (pull / (1 + pull))

    def value(self, y: Tensor) -> Tensor:
        return self.size / 2 * squared_norm(y - self.data)

    def dual(self, multiplier: Tensor) -> DualValue:
        linear = self._linear(inner_product(multiplier, self.data))
        return linear._replace(quadratic=squared_norm(multiplier) / self.size)


class Absolute(Loss):
    """``μ₀ ‖y − s‖₁``, on the modulus if y is complex."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        return self.data + soft(y - self.data, per_sample(self.size * step, y))

    def value(self, y: Tensor) -> Tensor:
        return self.size * sample_sum((y - self.data).abs())

    def dual(self, multiplier: Tensor) -> DualValue:
        linear = self._linear(inner_product(multiplier, self.data))
        return linear._replace(most=self.size / multiplier.abs().flatten(1).amax(1))

    def admissible(self, multiplier: Tensor) -> Tensor:
        return multiplier - soft(multiplier, per_sample(self.size, multiplier))


class Poisson(Loss):
    """``μ₀ Σ (y − s log y)`` with y ≥ 0, for counts s."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        pull = per_sample(self.size * step, y)
        lead, product = y - pull, pull * self.data
        # The positive root of t² − lead·t − product, from whichever root has no cancellation.
        discriminant = (lead.square() + 4 * product).clamp_min(torch.finfo(lead.dtype).tiny)
        larger = (torch.where(lead < 0, -lead, lead) + discriminant.sqrt()) / 2
        return torch.where(lead < 0, product / larger, larger)

    def value(self, y: Tensor) -> Tensor:
        # Relative to s, so that large counts do not cancel.
        counted, eps = self.data > 0, torch.finfo(self.data.dtype).eps
        rise = ((y - self.data) / torch.where(counted, self.data, 1)).clamp_min(eps - 1)
        terms = torch.where(counted, self.data * (rise - rise.log1p()), y.relu())
        return self.size * sample_sum(terms)

    def least_value(self) -> Tensor:
        return self.size * sample_sum(self.data - self.data.xlogy(self.data))

    def distance(self, y: Tensor) -> Tensor:
        return sample_norm(y.clamp_max(0))

    def dual(self, multiplier: Tensor) -> DualValue:
        """It is concave and starts at zero, so it lies above its chord."""
        relative = multiplier / per_sample(self.size, multiplier)
        most = -1 / relative.flatten(1).amin(1).clamp_max(-1)
        inside = (relative * per_sample(most, relative)).clamp_min(-1)
        chord = self.size * sample_sum(torch.special.xlog1py(self.data, inside)) / most
        return DualValue(chord, self._zeros(), most)

    def admissible(self, multiplier: Tensor) -> Tensor:
        return multiplier.maximum(-per_sample(self.size, multiplier))


LOSSES: dict[str, type[Loss]] = {"l2": Squared, "l1": Absolute, "poisson": Poisson}
