"""Parameters whose constraints hold by construction. Calling one gives its value."""

import torch
from torch import Tensor, nn

# Its exponential is exactly zero in every floating type, and unlike −∞ it survives an optimiser.
_LOG_OF_ZERO = -1000.0


class Positive(nn.Module):
    """``exp(raw)``. A value that starts at zero stays there."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.raw = nn.Parameter(value.detach().log().clamp_min(_LOG_OF_ZERO))

    def forward(self) -> Tensor:
        return self.raw.exp()


class Relaxation(nn.Module):
    """``2 · sigmoid(raw)``, in (0, 2)."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.logit(value.detach() / 2))

    def forward(self) -> Tensor:
        # The sigmoid rounds to 1 long before raw overflows.
        margin = torch.finfo(self.raw.dtype).eps
        return 2 * self.raw.sigmoid().clamp(margin, 1 - margin)
