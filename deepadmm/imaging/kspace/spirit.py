"""Fills the gaps in a small block of k-space from its fully sampled part, as SPIRiT does."""

import torch
import torch.nn.functional as F
from torch import Tensor

_PATCH, _STEPS = 5, 100
# Added to the patches' covariance, as a share of its trace.
_RIDGE = 1e-7


def completed(block: Tensor, known: Tensor) -> Tensor:
    """``block`` (coils, H, W), with its most likely values where ``known`` (H, W) is false.

    Smooth sensitivities tie neighbouring entries of all coils together, in the same way everywhere
    in k-space. Patches are taken for Gaussian, with the covariance of the fully sampled ones.
    """
    block = (block * known).to(torch.cdouble)
    is_whole = F.unfold(known[None].double(), _PATCH).all(0)
    examples = F.unfold(block, _PATCH)[:, is_whole]
    if not examples.any():
        return block
    covariance = examples @ examples.mH
    covariance.diagonal().add_(_RIDGE * covariance.trace())
    precision = torch.linalg.inv(covariance)

    def gradient(values: Tensor) -> Tensor:
        return F.fold(precision @ F.unfold(values, _PATCH), block.shape[1:], _PATCH) * ~known

    residual = direction = -gradient(block)
    energy = residual.norm() ** 2
    for _ in range(_STEPS):  # of conjugate gradients
        if not energy:
            break
        change = gradient(direction)
        step = energy / (direction.conj() * change).sum().real
        block, residual = block + step * direction, residual - step * change
        last, energy = energy, residual.norm() ** 2
        direction = residual + energy / last * direction
    return block
