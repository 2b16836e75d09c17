"""What ``solve`` returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.solver import Run

_UNKNOWN, _NOTHING = torch.tensor(torch.inf, device="cpu"), torch.zeros((), device="cpu")


@dataclass(frozen=True)
class Solution(Run[ADMMState]):
    """What ``ADMMNet.solve`` returns. Pass ``state`` back to it to go on.

    ``gap``, (batch,), is a proven bound on ``objective`` less the optimum. It is infinite under a
    user's own penalty, where none is known. Under ``Joint``, it bounds the sum over the batch.
    ``smooth`` is the smooth part c, shaped like ``signal``; it is zero if the network has none.
    """

    gap: Tensor = _UNKNOWN
    smooth: Tensor = _NOTHING

    @property
    def codes(self) -> tuple[Tensor, ...]:
        """(z_1, ..., z_L)."""
        return self.state.codes

    @property
    def signal(self) -> Tensor:
        """z₀. Without a measurement that is the input. Its fit is ``decode(codes) + smooth``."""
        return self.state.signal
