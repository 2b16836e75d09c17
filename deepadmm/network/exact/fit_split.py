"""A penalty of its own for each term ``μ/2 ‖z_{ℓ−1} − Dx‖²``.

In the network's own iteration, that term holds z_{ℓ−1} to the last fit with the full weight μ. So
whatever the data leaves free, or a much lighter layer decides, moves by only b/μ in a step. Here
the fit gets a copy v, with ``Dx = v`` as one more constraint of penalty σ and scaled dual d:

    x minimises   σ/2 ‖v + d − Dx‖² + its own term
    t = αDx + (1 − α)v − d
    z_{ℓ−1} is pulled towards t with the weight μσ/(μ + σ)
    d = μ/(μ + σ) · (z_{ℓ−1} − t)        v = t + d

This is still two-block ADMM. At σ = μ the x-update is the network's own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms, step_norms
from deepadmm.utils.tensors import per_sample


class Link(NamedTuple):
    """``copy`` is v and ``dual`` is d, both shaped like z_{ℓ−1}. ``penalty`` is σ, (batch,)."""

    copy: Tensor
    dual: Tensor
    penalty: Tensor

    @classmethod
    def between(cls, below: Tensor, fit: Tensor, mu: Tensor, penalty: Tensor) -> "Link":
        """As it would be if ``below`` and ``fit`` were optimal."""
        return cls(fit, (below - fit) * per_sample(mu / penalty, fit), penalty)

    def target(self) -> Tensor:
        return self.copy + self.dual

    def anchor(self, fit: Tensor, alpha: float) -> Tensor:
        """t."""
        return torch.lerp(self.copy, fit, alpha).sub_(self.dual)

    def weight(self, mu: Tensor) -> Tensor:
        return mu * self.penalty / (mu + self.penalty)

    def settled(self, below: Tensor, anchor: Tensor, mu: Tensor) -> "Link":
        dual = (below - anchor).mul_(per_sample(mu / (mu + self.penalty), anchor))
        return Link(anchor + dual, dual, self.penalty)

    def rescaled(self, factor: Tensor) -> "Link":
        return Link(self.copy, self.dual / per_sample(factor, self.dual), self.penalty * factor)

    def force(self) -> Tensor:
        """The multiplier y, which ends as ``μ (z_{ℓ−1} − Dz)``."""
        return self.dual * per_sample(self.penalty, self.dual)

    def motion_since(self, previous: "Link") -> StepNorms:
        return step_norms(
            self.copy, self.dual, self.copy - previous.copy, self.dual - previous.dual
        )
