"""The interface of a training objective, and the check of what it needs."""

from typing import TYPE_CHECKING, Literal

from torch import Tensor, nn

from deepadmm.data.checks import require
from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.imaging.models import ImageModel, network_of
from deepadmm.imaging.models.base import require_support
from deepadmm.layers.z_update import has_value, is_standard, penalty_of, require_penalty
from deepadmm.measurements import Identity, Measurement
from deepadmm.network import ADMMNet
from deepadmm.penalties.base import missing_method
from deepadmm.utils.checks import one_of
from deepadmm.utils.tensors import squared_norm

if TYPE_CHECKING:
    from deepadmm.training.datamodule import Signals

Reduction = Literal["mean", "mean_log", "log_mean"]
_OF_SOURCE, _OF_DEGRADATION = ("images", "labels", "codes"), ("sigma", "measurement")
_OF_PENALTY = "penalty_value", "convex_penalty"


class Objective(nn.Module):
    """What training minimises. By default, it is the squared error of the restored signal.

    A subclass overrides ``loss``, ``predict``, or both. A batch holds ``clean``, ``observed`` and
    the noise level ``sigma``. Its ``measurement`` is None if the signal is observed directly.

    Attributes:
        needs: Any of "images", "labels", "codes", "sigma", "measurement", "penalty_value" and
            "convex_penalty". With "labels", the model is a classifier.
        restores: Whether the output is the restored signal. If so, images get an image model,
            and ``model.margin`` applies. Otherwise the model is the bare network.
        reduction: Overrides ``model.loss``. A loss that can be negative needs "mean".
        fits_atoms: Whether atoms are held at unit norm, start from the data, and are replaced
            when they are dead.
    """

    needs: tuple[str, ...] = ()
    restores: bool = True
    reduction: Reduction | None = None
    fits_atoms: bool = False
    crop_margin: int = 0  # Training sets it from model.margin.

    def forward(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sample's loss (batch,), the output and the target."""
        output, target = self.predict(model, batch, measurement)
        if self.crop_margin and self.training:
            inner = (
                ...,
                slice(self.crop_margin, -self.crop_margin),
                slice(self.crop_margin, -self.crop_margin),
            )
            output, target = output[inner], target[inner]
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
        """Return each sample's loss, (batch,)."""
        return squared_norm(output - target) / target[0].numel()

    def metrics(self, output: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Return extra validation scores, each (batch,). Their means are logged as ``val_NAME``."""
        return {}

    def typical_loss(self, target: Tensor) -> float | None:
        """Return roughly the loss of a zero output, by which extreme losses are rescaled."""
        return float(target.abs().double().square().mean())

    def check(self, network: ADMMNet) -> None:
        """Raise ``ValueError`` if this objective cannot train the network."""


def check_needs(objective: Objective, name: str, network: ADMMNet, data: "Signals") -> None:
    """Raise an error that names the first need of ``objective`` that the run does not meet."""
    needed_by = f"the objective {name!r}"
    for need in objective.needs:
        one_of(f"each of {name}.needs", need, (*_OF_SOURCE, *_OF_DEGRADATION, *_OF_PENALTY))
        if need in _OF_PENALTY:
            for update in network.last_stage.z_updates:
                _require_of_penalty(update, need, needed_by)
        else:
            require(data.source if need in _OF_SOURCE else data.degradation, need, needed_by)
    if data.has_label_file and "labels" not in objective.needs:
        raise ValueError(
            "data.labels applies only to model.objective 'classify', or another that needs labels"
        )
    if objective.crop_margin and not (objective.restores and data.images):
        raise ValueError("model.margin applies only to an objective that restores images")
    side = data.source.signal_shape[-1]
    if not 0 <= 2 * objective.crop_margin < side:
        raise ValueError(f"model.margin must be at least 0, and less than half of the crop, {side}")
    objective.check(network)


def _require_of_penalty(update: nn.Module, need: str, needed_by: str) -> None:
    if need == "convex_penalty":
        require_penalty(update, "convex", needed_by)
        return
    # The iterations of a penalty with a state do not minimise its value.
    require_penalty(update, "stateless", needed_by, "Train it with 'restore'.")
    if is_standard(update) and not has_value(update):
        raise missing_method(penalty_of(update), "value", needed_by)
    if not has_value(update):
        raise ValueError(
            f"{needed_by} needs the value of each penalty: give {type(update).__name__} a method "
            "penalty(code), or train it with 'restore'"
        )
