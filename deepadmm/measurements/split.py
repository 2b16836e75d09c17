"""The splitting ``y = Wz₀``, which lets ADMM handle any data term through its prox."""

import copy

from torch import Tensor

from deepadmm.measurements.base import Measurement


class Split:
    """The variable y and its update. If ``W = PA``, then ``y = Az₀``, and f applies only to Py."""

    def __init__(self, measurement: Measurement, data: Tensor, like: Tensor) -> None:
        self.measurement, self.loss = measurement, measurement.loss_on(data)
        self.sampled = measurement.sampled_form(like) if measurement.is_sampled else None

    def unsampled(self) -> "Split":
        """Return the same data term with ``y = Wz₀``."""
        plain = copy.copy(self)
        plain.sampled = None
        return plain

    def whole(self, signal: Tensor) -> Tensor:
        """Return ``A signal``."""
        return (self.measurement if self.sampled is None else self.sampled.whole)(signal)

    def sample(self, whole: Tensor) -> Tensor:
        """Return ``P whole``."""
        return whole if self.sampled is None else self.sampled.sample(whole)

    def spread(self, data: Tensor) -> Tensor:
        """Return ``Pᵀ data``."""
        return data if self.sampled is None else self.sampled.spread(data)

    def prox(self, whole: Tensor, step: Tensor) -> Tensor:
        """Return the y-update, which minimises ``step · f(Py) + ½‖y − whole‖²``."""
        if self.sampled is None:
            return self.loss.prox(whole, step)
        sampled_part = self.sample(whole)
        return whole + self.spread(self.loss.prox(sampled_part, step) - sampled_part)
