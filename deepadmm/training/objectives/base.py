"""The interface of a training objective."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging.models import ImageModel, network_of
from deepadmm.imaging.models.base import require_support
from deepadmm.measurements import Identity, Measurement
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.tensors import squared_norm

Reduction = Literal["mean", "mean_log", "log_mean"]


class Objective(nn.Module):
    """What training minimises. By default, it is the squared error of the restored signal.

    A subclass overrides ``loss``, ``predict``, or both. A batch holds ``clean``, ``observed`` and
    the noise level ``sigma``. Its ``measurement`` is None if the signal is observed directly.

    Attributes:
        needs: What the source must provide: "codes", or "labels", which makes a classifier.
        needs_clean: Whether the loss reads ``clean``, so that the source must know the truth.
        restores: Whether the output is the restored signal. If so, images get an image model,
            and ``model.margin`` applies. Otherwise the model is the bare network.
        reduction: Overrides ``model.loss``. A loss that can be negative needs "mean".
        fits_atoms: Whether atoms are held at unit norm, start from the data, and are replaced
            when they are dead.
    """

    needs: tuple[str, ...] = ()
    needs_clean: bool = True
    restores: bool = True
    reduction: Reduction | None = None
    fits_atoms: bool = False
    crop_margin: int = 0  # Training sets it from model.margin.
    # Training sets this from model.criterion, unless that is "l2".
    criterion_costs: Callable[[Tensor, Tensor], Tensor] | None = None

    def forward(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sample's loss (batch,), the output and the target."""
        output, target = self.predict(model, batch, measurement)
        if self.crop_margin and self.training:
            inner = slice(self.crop_margin, -self.crop_margin)
            output, target = output[..., inner, inner], target[..., inner, inner]
        return self.loss(output, target), output, target

    def predict(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor]:
        """Run the model, and return its output and the target that the output should match."""
        if isinstance(model, ImageModel):
            require_support(model, Identity if measurement is None else type(measurement))
            return model.predict_batch(batch, measurement)
        weights = weights_in(batch, network_of(model))
        return model(batch["observed"], measurement, weights=weights), batch["clean"]

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        """Return each sample's loss, (batch,). By default, ``model.criterion`` gives it."""
        if self.criterion_costs is not None:
            return self.criterion_costs(output, target)
        return squared_norm(output - target) / target[0].numel()

    def metrics(self, output: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Return extra validation scores, each (batch,). Their means are logged as ``val_NAME``."""
        return {}

    def typical_loss(self, target: Tensor) -> float | None:
        """Return roughly the loss of a zero output, by which extreme losses are rescaled."""
        if self.criterion_costs is not None:
            typical = float(self.criterion_costs(torch.zeros_like(target), target).double().mean())
            return typical if 0 < typical < math.inf else None
        return float(target.abs().double().square().mean())

    def check(self, network: UnrolledNetwork) -> None:
        """Raise ``ValueError`` if this objective cannot train the network."""
