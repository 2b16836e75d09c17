"""The dual update."""

from torch import Tensor, nn

from deepadmm.layers.parameters import Positive


class DualUpdate(nn.Module):
    """``u ← u + gap``, where the gap is ``R⁻¹z − h`` for a layer and ``h₀ + Wz₀ − s`` for z₀.

    A learned ``gain`` multiplies the result. Any gain but 1 changes the fixed point.
    """

    def __init__(self, *, gain: Tensor | None = None) -> None:
        super().__init__()
        self.gain = None if gain is None else Positive(gain)

    def forward(self, dual: Tensor, gap: Tensor) -> Tensor:
        return dual + gap if self.gain is None else self.gain() * (dual + gap)
