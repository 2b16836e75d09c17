"""The validation scores of a run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.training.objectives.base import Objective
from deepadmm.training.step import BatchLoss
from deepadmm.utils.tensors import squared_norm

Scores = dict[str, Tensor]
_BRIGHTEST = 1.001  # Converting white to grey may round it to just above 1.


def sample_scores(
    objective: Objective, loss: Tensor, output: Tensor, target: Tensor, *, images: bool
) -> Scores:
    """Return each sample's scores, (batch,). The NMSE is a ratio of sums, so it has two parts."""
    scores = {name: each.to(loss) for name, each in objective.metrics(output, target).items()}
    if "labels" not in objective.needs:
        if images and is_picture(objective, target):
            output = output.real.clamp(0, 1)
        if images:
            scores["psnr"] = psnr(output, target)
        else:
            scores |= {"_error": squared_norm(output - target), "_energy": squared_norm(target)}
    return scores | {"loss": loss}


def top_k_scores(codes: SparseCodes, output: Tensor, target: Tensor) -> Scores:
    """Return each sample's L0, and the sums that ``mean_scores`` turns into the FVU."""
    rows = target.flatten(1).double()
    errors, energies = squared_norm(output.flatten(1) - rows), squared_norm(rows)
    l0 = (codes.values != 0).sum(1).to(target.dtype)
    return {"l0": l0, "_residual": errors, "_square": energies, "_sum": rows.sum(0, keepdim=True)}


def psnr(output: Tensor, target: Tensor) -> Tensor:
    """Return each sample's PSNR in dB, for a peak of 1."""
    return -10 * (squared_norm(output - target) / target[0].numel()).log10()


def is_picture(objective: Objective, target: Tensor) -> bool:
    """True if the output is to be clipped to [0, 1], as it would be in an image file."""
    if not objective.restores or target.is_complex():
        return False
    return bool(((target >= 0) & (target <= _BRIGHTEST)).all())


def mean_scores(batches: Sequence[Scores], reduce: BatchLoss) -> Scores:
    """Combine the ``sample_scores`` of several batches into the columns of metrics.csv."""
    scores = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
    loss = reduce(scores.pop("loss"))
    if "_error" in scores:
        scores["nmse_db"] = 10 * (scores.pop("_error").sum() / scores.pop("_energy").sum()).log10()
    if "_residual" in scores:
        squares, total = scores.pop("_square"), scores.pop("_sum").sum(0)
        variance = squares.sum() - total.square().sum() / len(squares)
        scores["fvu"] = (scores.pop("_residual").sum() / variance).to(loss.dtype)
    return {"val_loss": loss} | {f"val_{name}": each.mean() for name, each in scores.items()}
