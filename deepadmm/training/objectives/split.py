"""Training on incomplete data alone, by predicting some measured entries from the others."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.imaging.models.measured import Schedule
from deepadmm.measurements import Fourier, Mask, Measurement
from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.partition import split_kspace, split_pixels
from deepadmm.training.objectives.self_supervised import SelfSupervised

if TYPE_CHECKING:  # It loads Lightning, which exporting a model does not need.
    from deepadmm.training.datamodule import Signals

# Validation holds out little, so it scores the model nearly as it will be used.
_VALIDATION_FRACTION = 0.2


class Split(SelfSupervised):
    """SSDU (Yaman et al., 2020), weighted as by Millard and Chiew (2023), for masks and k-space.

    The model gets a random part of the measured entries, and its loss is its error on the rest.
    If an entry is measured with probability p, and then held out with probability q, its squared
    error has the weight ``(1 − p(1 − q)) / pq``. The expected loss is then the error on all the
    entries that the model did not get, measured or not, plus a constant if there is noise.

    Args:
        fraction: The share of the measured entries that is held out. The fully sampled centre of
            k-space is always kept, and does not count.
    """

    def __init__(self, fraction: float = 0.3) -> None:
        super().__init__()
        if not 0 < fraction < 1:
            raise ValueError(f"the objective's fraction must be between 0 and 1, got {fraction}")
        self.fraction = fraction

    def adapt_to(self, data: "Signals") -> None:
        random = np.random.default_rng(0)
        batch = data.degrade(data.source.draw(1, random), random)
        measurement = _sampling(data.degradation.measurement(batch))
        if self.crop_margin and isinstance(measurement, Fourier):
            raise ValueError("model.margin does not apply to a loss in k-space")

    def adapt_model(self, model: nn.Module) -> None:
        # The trend carries the schedule from the sampling rate of training to the higher one of
        # use. Data at one rate does not determine it, so it would drift.
        for module in model.modules():
            if isinstance(module, Schedule):
                module.trend.requires_grad_(False)

    def prepare(
        self,
        batch: Batch,
        measurement: Measurement | None,
        random: np.random.Generator,
        training: bool,
    ) -> Batch:
        sampling, observed = _sampling(measurement), batch["observed"]
        fraction = self.fraction if training else _VALIDATION_FRACTION
        masks = sampling.mask.expand(observed.shape)
        if masks.ndim > 2 and (masks == masks[:, :1]).all():  # Channels and coils stay together.
            masks = masks[:, :1]
        axes, is_centred, split = tuple(range(1 - masks.ndim, 0)), False, split_pixels
        if isinstance(sampling, Fourier):
            axes = axes[-(sampling.ndim or max(masks.ndim - 2, 1)) :]
            is_centred, split = sampling.centred, split_kspace
        planes = np.fft.ifftshift(masks.numpy(), axes) if is_centred else masks.numpy()
        parts = [
            split(each, fraction, random) for each in planes.reshape(-1, *masks.shape[axes[0] :])
        ]
        kept, weights = (np.stack(each).reshape(masks.shape) for each in zip(*parts, strict=True))
        entries = {"kept": kept, "loss_weights": weights}
        return {
            key: torch.from_numpy(np.fft.fftshift(values, axes) if is_centred else values)
            for key, values in entries.items()
        }

    def predict(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor]:
        """Return the predicted and the measured entries, times the roots of their weights."""
        whole = _sampling(measurement)
        part = _with_mask(whole, batch["kept"])
        output = self.restore(model, batch | {"observed": part.observed(batch["observed"])}, part)
        scale = batch["loss_weights"].sqrt()
        return scale * whole(output), scale * whole.observed(batch["observed"])

    def training_outcome(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        return Objective.forward(self, model, batch, measurement)

    def validation_loss(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None, restored: Tensor
    ) -> Tensor:
        return self.loss(*self.predict(model, batch, measurement))


def _sampling(measurement: Measurement | None) -> Mask | Fourier:
    if isinstance(measurement, (Mask, Fourier)):
        return measurement
    if measurement is None:
        found, advice = "no measurement", " To denoise, use the objective 'recorrupt'."
    else:
        found, advice = f"a {type(measurement).__name__}", ""
    raise ValueError(
        f"the objective 'split' needs a mask of pixels or of k-space, but the data has {found}."
        f"{advice}"
    )


def _with_mask(whole: Mask | Fourier, mask: Tensor) -> Mask | Fourier:
    weight, loss, radius = whole.weight, whole.data_loss, whole.data_radius
    if isinstance(whole, Mask):
        return Mask(mask, weight=weight, loss=loss, radius=radius)
    return Fourier(
        mask, whole.coils, whole.centred, weight=weight, loss=loss, radius=radius, ndim=whole.ndim
    )
