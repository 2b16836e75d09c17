"""The scores of a model on batches, as training's validation defines them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from deepadmm.data.degradations import Batch, Degradation
from deepadmm.imaging.models import network_of
from deepadmm.jobs.evaluate.images import SSIM_WINDOW, ssim
from deepadmm.measurements import Measurement
from deepadmm.training.objectives.base import Objective
from deepadmm.training.scores import is_picture, psnr
from deepadmm.utils.tensors import squared_norm

_SUMMED = "squared_error", "input_squared_error", "energy"


class Scorer(NamedTuple):
    """Scores any model under a run's objective and degradation. ``images`` selects the PSNR."""

    objective: Objective
    degradation: Degradation
    images: bool
    has_truth: bool = True

    @torch.no_grad()
    def table(self, model: nn.Module, batches: Iterable[Batch]) -> pd.DataFrame:
        """Return a row of scores for each sample."""
        tables = []
        for batch, measurement in self.placed(model, batches):
            losses, output, target = self.objective(model, batch, measurement)
            scores = self.sample_scores(output, target) if self.has_truth else {}
            if self.has_truth and self.objective.restores and "labels" not in batch:
                scores = self._input_scores(batch, measurement, target) | scores
            columns = scores | {"loss": losses}
            tables.append(pd.DataFrame({k: v.double().cpu().numpy() for k, v in columns.items()}))
        return pd.concat(tables, ignore_index=True)

    def placed(
        self, model: nn.Module, batches: Iterable[Batch]
    ) -> Iterator[tuple[Batch, Measurement | None]]:
        """Yield each batch on the model's device and in its precision, with its measurement."""
        like = network_of(model).dictionaries[0].atoms().real
        self.objective.to(like.device).eval()
        for batch in batches:
            batch = placed(batch, like)
            yield batch, self.degradation.measurement(batch)

    def sample_scores(self, output: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Return the scores (batch,) of any output, such as that of one iteration."""
        own = self.objective.metrics(output, target)
        if "labels" in self.objective.needs:
            return own
        if not self.images:
            errors = {"squared_error": squared_norm(output - target)}
            return errors | {"energy": squared_norm(target)} | own
        is_clipped = is_picture(self.objective, target)
        output = output.real.clamp(0, 1) if is_clipped else output
        scores = {"psnr": psnr(output, target)}
        if is_clipped and min(target.shape[2:]) >= SSIM_WINDOW:
            scores["ssim"] = torch.tensor(list(map(ssim, target.cpu(), output.cpu())))
        return scores | own

    def _input_scores(
        self, batch: Batch, measurement: Measurement | None, target: Tensor
    ) -> dict[str, Tensor]:
        given = batch["observed"]
        given = given if measurement is None else measurement.starting_signal(given, batch["clean"])
        if given.shape != target.shape:
            return {}
        if self.images:
            return {"input_psnr": psnr(given, target)}
        return {"input_squared_error": squared_norm(given - target)}


def totals(table: pd.DataFrame) -> dict[str, float]:
    """Return each score over the samples. Each is a mean, but the NMSE is a ratio of sums."""
    means, scores = table.mean(numeric_only=True, skipna=False), {}
    for prefix in ("", "input_"):
        if f"{prefix}squared_error" in means:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = means[f"{prefix}squared_error"] / means["energy"]
                scores[f"{prefix}nmse_db"] = float(10 * np.log10(ratio))
    return scores | {str(name): mean for name, mean in means.items() if name not in _SUMMED}


def summary(table: pd.DataFrame, noun: str) -> str:
    scores, parts = totals(table), []
    for name, label in {"psnr": "PSNR", "nmse_db": "NMSE"}.items():
        if name in scores:
            before = scores.pop(f"input_{name}", None)
            suffix = "" if before is None else f" (input {before:.2f})"
            parts.append(f"{label} {scores.pop(name):.2f} dB{suffix}")
    formats = {"ssim": "SSIM {1:.4f}", "accuracy": "accuracy {1:.2%}", "loss": "mean loss {1:.4g}"}
    parts += [formats.get(name, "{} {:.4g}").format(name, mean) for name, mean in scores.items()]
    return f"{len(table)} {noun}: {', '.join(parts)}"


def placed(batch: Batch, like: Tensor) -> Batch:
    """Move a batch to the device of ``like``, with at least its precision."""
    return {name: _placed(values, like) for name, values in batch.items()}


def _placed(values: Tensor, like: Tensor) -> Tensor:
    is_number = values.is_floating_point() or values.is_complex()
    return values.to(
        like.device, torch.promote_types(values.dtype, like.dtype) if is_number else None
    )
