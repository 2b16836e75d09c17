"""Data terms f(y), which compare ``y = Wz₀`` with the data s."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.penalties.prox import soft
from deepadmm.utils.tensors import inner_product, per_sample, sample_norm, sample_sum, squared_norm


class DualValue(NamedTuple):
    """The bound ``min_y f(y) + θ⟨λ, y⟩ ≥ θ·linear − θ²/2·quadratic``, for ``0 ≤ θ ≤ most``."""

    linear: Tensor
    quadratic: Tensor
    most: Tensor


class DataLoss(ABC):
    """A data term for each sample. ``size`` is its weight or radius, a scalar or (batch,)."""

    def __init__(self, data: Tensor, size: Tensor) -> None:
        self.data, self.size = data, size

    @abstractmethod
    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        """Return the minimiser of ``step · f + ½‖· − y‖²``. ``step`` is a scalar or (batch,)."""

    def value(self, y: Tensor) -> Tensor:
        """Return ``f(y) − min f``, (batch,). Where f is infinite, use a nearby feasible point."""
        return self._zeros()

    def least_value(self) -> Tensor:
        """Return ``min f = f(s)``, (batch,)."""
        return self._zeros()

    def distance(self, y: Tensor) -> Tensor:
        """Return the distance from y to the set where f is finite, (batch,)."""
        return self._zeros()

    def dual(self, multiplier: Tensor) -> DualValue:
        """Bound this term's part of the dual objective. The default suits a constraint."""
        slope = inner_product(multiplier, self.data) - self._support(multiplier)
        return DualValue(slope, self._zeros(), self._zeros() + torch.inf)

    def admissible(self, multiplier: Tensor) -> Tensor:
        """Return the nearest λ at which the dual objective is finite."""
        return multiplier

    def _zeros(self) -> Tensor:
        return self.data.real.new_zeros(self.data.shape[0])

    def _support(self, multiplier: Tensor) -> Tensor | float:
        """Return the largest ``⟨λ, y − s⟩`` over a constraint's feasible y."""
        return 0.0


class Equality(DataLoss):
    """``y = s``."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        return self.data

    def distance(self, y: Tensor) -> Tensor:
        return sample_norm(y - self.data)


class Ball(DataLoss):
    """``‖y − s‖₂ ≤ ε``."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        residual = y - self.data
        length = squared_norm(residual).clamp_min(torch.finfo(self.size.dtype).tiny).sqrt()
        return y - residual * per_sample((length - self.size).relu() / length, residual)

    def distance(self, y: Tensor) -> Tensor:
        return (squared_norm(y - self.data).sqrt() - self.size).relu()

    def _support(self, multiplier: Tensor) -> Tensor:
        return self.size * squared_norm(multiplier).sqrt()


class Box(DataLoss):
    """``|y − s| ≤ size``, where ``size`` has a value for each entry."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        return self.data + (y - self.data).clamp(-self.size, self.size)

    def _support(self, multiplier: Tensor) -> Tensor:
        return sample_sum(multiplier.abs() * self.size)


class Squared(DataLoss):
    """``μ₀/2 ‖y − s‖²``."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        strength = per_sample(self.size * step, y)
        return y + (self.data - y) * (strength / (1 + strength))

    def value(self, y: Tensor) -> Tensor:
        return self.size / 2 * squared_norm(y - self.data)

    def dual(self, multiplier: Tensor) -> DualValue:
        return super().dual(multiplier)._replace(quadratic=squared_norm(multiplier) / self.size)


class Absolute(DataLoss):
    """``μ₀ ‖y − s‖₁``, on the modulus if y is complex."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        return self.data + soft(y - self.data, per_sample(self.size * step, y))

    def value(self, y: Tensor) -> Tensor:
        return self.size * sample_sum((y - self.data).abs())

    def dual(self, multiplier: Tensor) -> DualValue:
        peak = multiplier.abs().flatten(1).amax(1)
        return super().dual(multiplier)._replace(most=self.size / peak)

    def admissible(self, multiplier: Tensor) -> Tensor:
        return multiplier - soft(multiplier, per_sample(self.size, multiplier))


class Poisson(DataLoss):
    """``μ₀ Σ (y − s log y)`` with y ≥ 0, for counts s."""

    def prox(self, y: Tensor, step: Tensor) -> Tensor:
        strength = per_sample(self.size * step, y)
        shifted, product = y - strength, strength * self.data
        # This is the positive root of t² − shifted·t − product, in a form without cancellation.
        discriminant = (shifted.square() + 4 * product).clamp_min(torch.finfo(shifted.dtype).tiny)
        larger = (torch.where(shifted < 0, -shifted, shifted) + discriminant.sqrt()) / 2
        return torch.where(shifted < 0, product / larger, larger)

    def value(self, y: Tensor) -> Tensor:
        # Working relative to s avoids cancellation at large counts.
        is_positive, eps = self.data > 0, torch.finfo(self.data.dtype).eps
        excess = ((y - self.data) / torch.where(is_positive, self.data, 1)).clamp_min(eps - 1)
        terms = torch.where(is_positive, self.data * (excess - excess.log1p()), y.relu())
        return self.size * sample_sum(terms)

    def least_value(self) -> Tensor:
        return self.size * sample_sum(self.data - self.data.xlogy(self.data))

    def distance(self, y: Tensor) -> Tensor:
        return sample_norm(y.clamp_max(0))

    def dual(self, multiplier: Tensor) -> DualValue:
        """The dual term is concave in θ and is zero at θ = 0, so its chord is a lower bound."""
        relative = multiplier / per_sample(self.size, multiplier)
        most = -1 / relative.flatten(1).amin(1).clamp_max(-1)
        inside = (relative * per_sample(most, relative)).clamp_min(-1)
        chord = self.size * sample_sum(torch.special.xlog1py(self.data, inside)) / most
        return DualValue(chord, self._zeros(), most)

    def admissible(self, multiplier: Tensor) -> Tensor:
        return multiplier.maximum(-per_sample(self.size, multiplier))


LOSSES: dict[str, type[DataLoss]] = {"l2": Squared, "l1": Absolute, "poisson": Poisson}
