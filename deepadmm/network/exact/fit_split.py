"""Splitting off the fit Dx of a term ``μ/2 ‖z_{ℓ−1} − Dx‖²``, with a penalty parameter σ.

The network's own iteration ties z_{ℓ−1} to the last fit with the full weight μ. Any part that the
data leaves free, or that a layer of much lower weight decides, then moves by only b/μ per step.
Here the fit gets a copy v, and ``Dx = v`` becomes one more constraint with the scaled dual d:

    x minimises         σ/2 ‖v + d − Dx‖² + its other term
    t = αDx + (1 − α)v − d
    z_{ℓ−1} minimises   μσ/(μ + σ)/2 ‖z_{ℓ−1} − t‖² + its other terms
    d = μ/(μ + σ) · (z_{ℓ−1} − t)        v = t + d

This is still two-block ADMM. At σ = μ, the x-update is the network's own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import StepNorms, step_norms
from deepadmm.utils.tensors import per_sample


class FitSplit(NamedTuple):
    """``copy`` is v and ``dual`` is d, both shaped like ``signal``, z_{ℓ−1}. σ is (batch,)."""

    copy: Tensor
    dual: Tensor
    sigma: Tensor

    @classmethod
    def at_optimum(cls, signal: Tensor, fit: Tensor, mu: Tensor, sigma: Tensor) -> "FitSplit":
        """Return the v and d that would hold if ``signal`` and ``fit`` were optimal."""
        return cls(fit, (signal - fit) * per_sample(mu / sigma, fit), sigma)

    def target(self) -> Tensor:
        return self.copy + self.dual

    def centre(self, fit: Tensor, alpha: float) -> Tensor:
        """Return t, the centre of the quadratic term on z_{ℓ−1}."""
        return torch.lerp(self.copy, fit, alpha).sub_(self.dual)

    def weight(self, mu: Tensor) -> Tensor:
        return mu * self.sigma / (mu + self.sigma)

    def updated(self, signal: Tensor, centre: Tensor, mu: Tensor) -> "FitSplit":
        dual = (signal - centre).mul_(per_sample(mu / (mu + self.sigma), centre))
        return FitSplit(centre + dual, dual, self.sigma)

    def rescaled(self, factor: Tensor) -> "FitSplit":
        return FitSplit(self.copy, self.dual / per_sample(factor, self.dual), self.sigma * factor)

    def multiplier(self) -> Tensor:
        """Return ``y = σd``, which converges to ``μ (z_{ℓ−1} − Dz)``."""
        return self.dual * per_sample(self.sigma, self.dual)

    def norms_since(self, old: "FitSplit") -> StepNorms:
        return step_norms(self.copy, self.dual, self.copy - old.copy, self.dual - old.dual)
