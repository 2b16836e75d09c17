"""The scores of a validation: accuracy for a classifier, PSNR for images, and otherwise NMSE."""

import torch
from torch import Tensor

from deepadmm.training.objectives import Outcome
from deepadmm.utils.tensors import squared_norm


class Scores:
    """Every rank validates on the whole set, so there is nothing to gather."""

    def __init__(self, objective: str, images: bool) -> None:
        self.objective, self.images = objective, images
        self._batches: list[Tensor] = []

    def add(self, outcome: Outcome) -> None:
        cost, output, truth = outcome
        if self.objective == "classify":
            self._batches.append(torch.stack([cost, (output.argmax(1) == truth).to(cost)]))
            return
        is_picture = self.images and self.objective == "restore" and not truth.is_complex()
        if is_picture and truth.min() >= 0:
            output = output.real.clamp(0, 1)
        error = squared_norm(output - truth)
        psnr = -10 * (error / truth[0].numel()).log10()
        self._batches.append(torch.stack([cost, error, squared_norm(truth), psnr]))

    def finish(self) -> tuple[Tensor, str, Tensor]:
        """Every sample's cost, and the name and value of the score. The next set starts anew."""
        cost, *scores = torch.cat(self._batches, 1)
        self._batches.clear()
        if self.objective == "classify":
            return cost, "val_accuracy", scores[0].mean()
        error, energy, psnr = scores
        if self.images:
            return cost, "val_psnr", psnr.mean()
        return cost, "val_nmse_db", 10 * (error.sum() / energy.sum()).log10()
