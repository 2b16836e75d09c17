"""Any data term, by giving ``y = Wz₀`` a variable of its own."""

import copy

from torch import Tensor

from deepadmm.measurements.base import Measurement


class Split:
    """Of ``W = PA``, y stands for the whole of ``Az₀``. The entries that P drops are free."""

    def __init__(self, measurement: Measurement, data: Tensor, like: Tensor) -> None:
        self.measurement, self.loss = measurement, measurement.loss_on(data)
        self.sampled = measurement.sampled_form(like) if measurement.is_sampled else None

    def unsampled(self) -> "Split":
        """The same term, with W for A."""
        plain = copy.copy(self)
        plain.sampled = None
        return plain

    def whole(self, signal: Tensor) -> Tensor:
        """``A signal``."""
        return (self.measurement if self.sampled is None else self.sampled.whole)(signal)

    def sample(self, whole: Tensor) -> Tensor:
        """``P whole``."""
        return whole if self.sampled is None else self.sampled.sample(whole)

    def spread(self, data: Tensor) -> Tensor:
        """``Pᵀ data``."""
        return data if self.sampled is None else self.sampled.spread(data)

    def prox(self, whole: Tensor, step: Tensor) -> Tensor:
        """The y-update: the minimiser of ``step · f(Py) + ½‖y − whole‖²``."""
        if self.sampled is None:
            return self.loss.prox(whole, step)
        seen = self.sample(whole)
        return whole + self.spread(self.loss.prox(seen, step) - seen)
