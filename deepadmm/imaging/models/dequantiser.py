"""A learned update of z₀ for JPEG, which knows what the file stored for each coefficient.

A projection treats the whole cell alike. But a coefficient that was stored as zero is probably near
zero, and any other is probably on its cell's inner side.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.measurements.jpeg import BLOCK

# Stored integers of size 0, 1 and more. Each has a, b and d, and their slopes in the log level.
_CLASSES, _TERMS = 3, 3


class Stored(NamedTuple):
    """(samples, channels, H, W) in blocks, and ``log_level`` (samples, channels, 1, 1)."""

    integers: Tensor
    half_steps: Tensor
    log_level: Tensor


class Dequantiser(nn.Module):
    """``move = a g + h (b tanh(g / h) + d sign(n))``, for each coefficient of the block DCT.

    n is the stored integer, h half the step, and g the estimate less the stored value. a, b and d
    are learned for each iteration, frequency and class of ``|n|``. They start with no move, except
    that the last iteration moves all the way to the estimate, and is clipped to the cell.
    """

    def __init__(self, iterations: int, like: Tensor) -> None:
        super().__init__()
        shape = 2 * _CLASSES * _TERMS, BLOCK * BLOCK
        self.weights = nn.ParameterList(like.new_zeros(shape) for _ in range(iterations))

    def forward(self, index: int, gap: Tensor, stored: Stored) -> Tensor:
        base, slope = self.weights[index].reshape(2, _CLASSES, _TERMS, 1, 1, 1, BLOCK, 1, BLOCK)
        zero, one, more = base + slope * stored.log_level[..., None, None]
        size, half = _in_blocks(stored.integers.abs()), stored.half_steps
        chosen = torch.where(size == 0, zero, torch.where(size == 1, one, more))
        a, b, d = chosen.reshape(_TERMS, *gap.shape)
        move = a * gap + half * (b * (gap / half).tanh() + d * stored.integers.sign())
        return move if index + 1 < len(self.weights) else (gap + move).clamp(-half, half)


def _in_blocks(planes: Tensor) -> Tensor:
    return planes.unflatten(3, (-1, BLOCK)).unflatten(2, (-1, BLOCK))
