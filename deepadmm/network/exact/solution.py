"""The result of ``solve``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.solver import Run

_UNKNOWN, _ZERO = torch.tensor(torch.inf, device="cpu"), torch.zeros((), device="cpu")


@dataclass(frozen=True)
class Solution(Run[ADMMState]):
    """The result of ``ADMMNet.solve``. Pass ``state`` back to ``solve`` to continue.

    ``gap``, (batch,), is a certified upper bound on ``objective`` minus the optimum. It is infinite
    if a penalty's conjugate is unknown. Under ``Joint``, it bounds the sum over the batch.
    ``smooth`` is the smooth part c, shaped like ``signal``; it is zero if the network has none.
    """

    gap: Tensor = _UNKNOWN
    smooth: Tensor = _ZERO

    @property
    def codes(self) -> tuple[Tensor, ...]:
        """(z_1, ..., z_L)."""
        return self.state.codes

    @property
    def signal(self) -> Tensor:
        """z₀, or the input if there is no measurement. Its fit is ``decode(codes) + smooth``."""
        return self.state.signal
