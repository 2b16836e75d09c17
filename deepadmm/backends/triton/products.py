"""How the kernels multiply by a dictionary: in which precision, and in which blocks."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton import next_power_of_2

from deepadmm.backends.triton import tuning
from deepadmm.backends.triton.kernels.patches import overlap_add
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.utils.tf32 import allows_tf32

# A tensor core takes no smaller side.
_LEAST_BLOCK = 16


class Precision(NamedTuple):
    """The dtype of a product's operands, and Triton's name for how it multiplies float32."""

    dtype: torch.dtype
    name: str

    @classmethod
    def current(cls, like: Tensor, *, of_convolutions: bool) -> "Precision":
        """Follow autocast and PyTorch's TF32 flags. Three TF32 products make up a float32 one."""
        if torch.is_autocast_enabled(like.device.type):
            return cls(torch.get_autocast_dtype(like.device.type), "tf32")
        return cls(torch.float32, "tf32" if allows_tf32(of_convolutions) else "tf32x3")

    def operand(self, values: Tensor) -> Tensor:
        """Return a contiguous copy in this precision. Tensor cores would truncate to TF32."""
        values = values.to(self.dtype).contiguous()
        if self != (torch.float32, "tf32"):
            return values
        rounded = values.view(torch.int32).add(2**12).bitwise_and_(-(2**13)).view(torch.float32)
        return torch.where(values.isfinite(), rounded, values)


def block_for(count: int) -> int:
    return max(int(next_power_of_2(count)), _LEAST_BLOCK)


class Filters:
    """A bank of 1-D or 2-D filters, for a batch of packed signals (batch, channels, *size)."""

    def __init__(self, operator: PolyphaseOperator, like: Tensor) -> None:
        self.precision = Precision.current(like, of_convolutions=True)
        self.matrix = self.precision.operand(operator.filters.flatten(1))
        atoms, channels, *kernel = operator.filters.shape
        self.height, self.width = (1, *operator.code_size)[-2:]
        tall, wide = (1, *kernel)[-2:]
        self.kernel = {"CHANNELS": channels, "TALL": tall, "WIDE": wide}
        most_taps = min(tuning.TAPS, tuning.MAX_FILTER_TILE // block_for(atoms))
        self.blocks: dict[str, Any] = {
            "ATOMS": atoms,
            "ATOM_BLOCK": block_for(atoms),
            "TAP_BLOCK": min(block_for(self.matrix.shape[1]), most_taps),
            "PRECISION": self.precision.name,
        }

    def sizes(self, batch: int) -> tuple[int, int, int]:
        """Return the number of rows, the height and the width."""
        return batch * self.height * self.width, self.height, self.width

    def new_patches(self, batch: int, tiling: tuning.Tiling) -> Tensor:
        rows = tiling.programs(self.sizes(batch)[0]) * tiling.rows
        return self.matrix.new_empty(self.matrix.shape[1], rows)

    def summed(self, patches: Tensor, signal: Tensor, *, subtract: bool) -> Tensor:
        """Return the synthesis, or ``signal`` minus it. The signal must be contiguous."""
        result, sizes = torch.empty_like(signal), self.sizes(len(signal))
        overlap_add[tuning.OVERLAP_ADD.programs(sizes[0]), signal.shape[1]](
            *(result, signal if subtract else None, patches, patches.shape[1], *sizes),
            **self.kernel,
            **tuning.OVERLAP_ADD.options(),
        )
        return result
