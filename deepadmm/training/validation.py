"""The scores of a validation."""

import torch
from torch import Tensor

from deepadmm.training.objectives.base import Objective
from deepadmm.utils.tensors import squared_norm


class Scores:
    """Collects PSNR on images or NMSE on other signals, and the objective's own metrics.

    A classifier has no PSNR or NMSE. Every rank validates on the whole set, so none gathers.
    """

    def __init__(self, objective: Objective, images: bool) -> None:
        self.objective, self.images = objective, images
        self._batches: list[dict[str, Tensor]] = []

    def add(self, loss: Tensor, output: Tensor, target: Tensor) -> None:
        scores = {k: v.to(loss) for k, v in self.objective.metrics(output, target).items()}
        if "labels" not in self.objective.needs:
            is_picture = self.images and self.objective.restores and not target.is_complex()
            if is_picture and target.min() >= 0:
                output = output.real.clamp(0, 1)
            error = squared_norm(output - target)
            if self.images:
                scores["psnr"] = -10 * (error / target[0].numel()).log10()
            else:
                scores |= {"_error": error, "_energy": squared_norm(target)}
        self._batches.append(scores | {"loss": loss})

    def finish(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Return every sample's loss and the scores by name, and start a new validation."""
        batches, self._batches = self._batches, []
        values = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
        if "_error" in values:
            ratio = values.pop("_error").sum() / values.pop("_energy").sum()
            values["nmse_db"] = 10 * ratio.log10()
        return values.pop("loss"), {name: each.mean() for name, each in values.items()}
