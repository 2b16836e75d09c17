"""From the samples' costs to the loss, in units where float32 and Adam's ε do no harm."""

import math
from dataclasses import dataclass

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor

from deepadmm.data.degradations import Batch

_LEAST_COST = 1e-20
# Costs outside this range are rescaled: Adam's ε would swamp their gradients, or they overflow.
_ORDINARY_COSTS = 1e-3, 1e12
_SQUARES_IN_FLOAT32 = 1e-33, 1e33


@dataclass
class Loss:
    """``kind`` is "mean", "mean_log" or "log_mean". ``unit`` is the size of a typical cost."""

    kind: str
    sigma_power: float
    floor: float
    unit: float = 1.0

    def weighted(self, cost: Tensor, batch: Batch) -> Tensor:
        """``cost / σ^sigma_power + floor``, (batch,)."""
        return cost / self._noise_weight(batch) + self.floor

    def __call__(self, cost: Tensor) -> Tensor:
        if self.kind == "mean":
            return cost.mean()
        cost = cost if self.kind == "mean_log" else cost.mean()
        return (cost / self.unit + _LEAST_COST).log().mean() + math.log(self.unit)

    def across_ranks(self, cost: Tensor, strategy: Strategy) -> Tensor:
        """This rank's loss, whose gradients average to that of the joined batch's loss."""
        if self.kind != "log_mean":
            return self(cost)
        whole = strategy.reduce(cost.detach().mean(), reduce_op="mean") + _LEAST_COST * self.unit
        loss: Tensor = whole.log() + (cost.mean() - cost.detach().mean()) / whole
        return loss

    def minimised(self, loss: Tensor) -> Tensor:
        """What is backpropagated."""
        scaled = loss / self.unit if self.kind == "mean" else loss
        # The guard reads gradients, which all ranks share, so a bad loss has to show in them.
        return scaled * torch.where(loss.isfinite(), 1.0, torch.nan)

    def measure_unit(self, batch: Batch, truth: Tensor, entries: int) -> None:
        """Take about what an output of zero costs, unless that is of ordinary size.

        A cost is the mean squared error times ``entries``.
        """
        square = float(truth.abs().double().square().mean())
        if square and not _SQUARES_IN_FLOAT32[0] < square < _SQUARES_IN_FLOAT32[1]:
            raise ValueError(
                f"the data is of size {math.sqrt(square):.0e}, and its square is beyond float32: "
                "rescale it, and the thresholds with it"
            )
        cost = square * entries / float(self._noise_weight(batch).mean())
        self.unit = cost if cost and not _ORDINARY_COSTS[0] < cost < _ORDINARY_COSTS[1] else 1.0

    def _noise_weight(self, batch: Batch) -> Tensor:
        other = batch["table"].log().mean((1, 2, 3)).exp() / 255 if "table" in batch else 1.0
        return torch.where(batch["sigma"] > 0, batch["sigma"], other) ** self.sigma_power
