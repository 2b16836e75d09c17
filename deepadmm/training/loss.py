"""Reducing the samples' losses to one loss, at a scale that suits float32 and Adam's ε."""

import math
from dataclasses import dataclass

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor

from deepadmm.data.degradations import Batch

_LOG_FLOOR = 1e-20
# Losses outside this range are rescaled: Adam's ε would swamp their gradients, or they overflow.
_SAFE_LOSSES = 1e-3, 1e12
_FLOAT32_SQUARES = 1e-33, 1e33


@dataclass
class Loss:
    """``reduction`` is "mean", "mean_log" or "log_mean". ``unit`` is the size of a typical loss."""

    reduction: str
    sigma_power: float
    floor: float
    unit: float = 1.0

    def weighted(self, losses: Tensor, batch: Batch) -> Tensor:
        """Return ``losses / σ^sigma_power + floor``, (batch,)."""
        return losses / self._noise_weight(batch) + self.floor

    def __call__(self, losses: Tensor) -> Tensor:
        if self.reduction == "mean":
            return losses.mean()
        losses = losses if self.reduction == "mean_log" else losses.mean()
        return (losses / self.unit + _LOG_FLOOR).log().mean() + math.log(self.unit)

    def across_ranks(self, losses: Tensor, strategy: Strategy) -> Tensor:
        """Return a loss for this rank. The ranks' gradients average to the whole batch's."""
        if self.reduction != "log_mean":
            return self(losses)
        whole = strategy.reduce(losses.detach().mean(), reduce_op="mean") + _LOG_FLOOR * self.unit
        loss: Tensor = whole.log() + (losses.mean() - losses.detach().mean()) / whole
        return loss

    def minimised(self, loss: Tensor) -> Tensor:
        """Return the value to backpropagate."""
        scaled = loss / self.unit if self.reduction == "mean" else loss
        # FiniteCheck reads only gradients, so a loss that is not finite must make them NaN.
        return scaled * torch.where(loss.isfinite(), 1.0, torch.nan)

    def set_unit(self, typical: float, batch: Batch, target: Tensor) -> None:
        """Use the ``typical`` loss as the unit, unless it is in the safe range."""
        square = float(target.abs().double().square().mean())
        if square and not _FLOAT32_SQUARES[0] < square < _FLOAT32_SQUARES[1]:
            raise ValueError(
                f"the data is of size {math.sqrt(square):.0e}, and its square is beyond float32: "
                "rescale the data and the thresholds"
            )
        size = typical / float(self._noise_weight(batch).mean())
        self.unit = size if size and not _SAFE_LOSSES[0] < size < _SAFE_LOSSES[1] else 1.0

    def _noise_weight(self, batch: Batch) -> Tensor:
        other = batch["table"].log().mean((1, 2, 3)).exp() / 255 if "table" in batch else 1.0
        return torch.where(batch["sigma"] > 0, batch["sigma"], other) ** self.sigma_power
