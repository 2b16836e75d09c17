"""The Lightning module."""

import math
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.dictionaries.base import StoredDictionary
from deepadmm.imaging.models import network_of
from deepadmm.io.models.descriptions import describe
from deepadmm.io.models.saved import FORMAT_VERSION, load, require_known_format
from deepadmm.solver.checks import positive_number
from deepadmm.solver.tensors import squared_norm
from deepadmm.training.datamodule import Signals
from deepadmm.training.networks import NetworkConfig, build_network
from deepadmm.training.objectives import OBJECTIVES, Outcome, wrap

_WARM_UP_FRACTION = 0.02
_LEAST_COST = 1e-20


class Learner(LightningModule):
    """A network, an objective and Adam, whose rate warms up, then falls along a cosine.

    Args:
        network: The network.
        objective: "restore" the clean signal, match known "codes", or learn a "dictionary" from
            signals alone by the network's own objective, with atoms held at unit norm.
        loss: The "mean" of the samples' costs, the "mean_log", or the "log_mean". A cost is the
            mean squared error, or the network's objective.
        sigma_power: Each cost is divided by its noise level to this power, so that under a mean
            the noisiest samples do not rule.
        learning_rate: The peak rate of the dictionaries.
        scalar_learning_rate: The peak rate of everything else; null is the same.
        start_from: A saved model with the same network, whose weights training starts from.
    """

    model: nn.Module

    def __init__(
        self,
        network: NetworkConfig | None = None,
        objective: Literal["restore", "codes", "dictionary"] = "restore",
        loss: Literal["mean", "mean_log", "log_mean"] = "mean_log",
        sigma_power: float = 0.0,
        learning_rate: float = 0.005,
        scalar_learning_rate: float | None = None,
        start_from: str | None = None,
    ) -> None:
        super().__init__()
        self.network_config, self.start_from = network or NetworkConfig(), start_from
        self.objective, self.loss, self.sigma_power = objective, loss, sigma_power
        self.learning_rate = positive_number("model.learning_rate", learning_rate)
        self.scalar_learning_rate = positive_number(
            "model.scalar_learning_rate",
            learning_rate if scalar_learning_rate is None else scalar_learning_rate,
        )
        self._validated: list[Tensor] = []

    def build(self, data: Signals, *, fresh: bool = True) -> None:
        """Make the model for this data, and try it on one batch so that mistakes show at once."""
        self.degradation, self.images = data.degradation, data.images
        self.model = wrap(build_network(self.network_config, data.source), self.objective, data)
        describe(self.model)  # it must be possible to save
        if self.start_from is not None and fresh:
            source, target = load(self.start_from), self.model
            if type(source) is not type(target):
                source, target = network_of(source), network_of(target)
            try:
                target.load_state_dict(source.state_dict())
            except RuntimeError:
                raise ValueError(
                    f"model.start_from: {self.start_from} is not the network of this config"
                ) from None
        try:
            with torch.no_grad():
                self.outcome(data.batch(0))
        except RuntimeError as error:
            raise ValueError(f"the network fails on the first batch: {error}") from error

    def outcome(self, batch: Batch) -> Outcome:
        outcome = OBJECTIVES[self.objective](self.model, batch, self.degradation.measurement(batch))
        sigma = torch.where(batch["sigma"] > 0, batch["sigma"], 1.0)
        return outcome._replace(cost=outcome.cost / sigma**self.sigma_power)

    def training_step(self, batch: Batch) -> Tensor:
        cost = self.outcome(batch).cost
        loss = self._reduce(cost)
        if self.trainer.world_size > 1:
            if self.loss == "log_mean":  # the gradient of the joined batch's logarithm
                whole = self.trainer.strategy.reduce(cost.detach().mean(), reduce_op="mean")
                loss = whole.log() + (cost.mean() - cost.detach().mean()) / whole
            # DDP waits for every gradient, and the last iteration leaves some parameters unused.
            loss = loss + 0 * sum(p.flatten()[0] for p in self.parameters() if p.requires_grad)
        self.log("loss", loss, prog_bar=True, batch_size=len(cost))
        # The guard reads gradients, which all ranks share, so a bad loss has to show in them.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            raise FloatingPointError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}. "
                f"The last good model and checkpoint are in {self.trainer.default_root_dir}. "
                "Lower model.learning_rate, or check the scale of the data."
            )

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        if self.objective == "dictionary":
            for module in self.modules():
                if isinstance(module, StoredDictionary):
                    _normalise(module)

    def validation_step(self, batch: Batch) -> None:
        cost, output, truth = self.outcome(batch)
        if self.images and self.objective == "restore" and truth.min() >= 0:
            output = output.real.clamp(0, 1)
        error = squared_norm(output - truth)
        psnr = -10 * (error / truth[0].numel()).log10()
        self._validated.append(torch.stack([cost, error, squared_norm(truth), psnr]))

    def on_validation_epoch_end(self) -> None:
        """Every rank validates on the whole set, so there is nothing to gather."""
        cost, error, energy, psnr = torch.cat(self._validated, 1)
        self._validated.clear()
        self.log("val_loss", self._reduce(cost))
        if self.images:
            self.log("val_psnr", psnr.mean(), prog_bar=True)
        else:
            self.log("val_nmse_db", 10 * (error.sum() / energy.sum()).log10(), prog_bar=True)

    def configure_optimizers(self) -> Any:
        learned = [p for p in self.parameters() if p.requires_grad]
        groups = [
            {"params": [p for p in learned if p.ndim > 1], "lr": self.learning_rate},
            {"params": [p for p in learned if p.ndim <= 1], "lr": self.scalar_learning_rate},
        ]
        optimizer = torch.optim.Adam(groups)
        # A bound method would be saved in the checkpoint, and a lambda is not.
        self._schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate(step))
        return [optimizer], [{"scheduler": self._schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        """A checkpoint brings its own rates, and the config's must win."""
        peaks = self._schedule.base_lrs = [self.learning_rate, self.scalar_learning_rate]
        for group, peak in zip(self._schedule.optimizer.param_groups, peaks, strict=True):
            group.update(initial_lr=peak, lr=peak * self._rate(self.global_step))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["deepadmm_format_version"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_known_format(checkpoint.get("deepadmm_format_version", FORMAT_VERSION))

    def _rate(self, step: int) -> float:
        steps = max(self.trainer.max_steps, 1)
        warmth = min((step + 1) / (_WARM_UP_FRACTION * steps), 1)
        return warmth * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

    def _reduce(self, cost: Tensor) -> Tensor:
        if self.loss == "mean_log":
            return (cost + _LEAST_COST).log().mean()
        return cost.mean() if self.loss == "mean" else (cost.mean() + _LEAST_COST).log()


@torch.no_grad()
def _normalise(dictionary: StoredDictionary) -> None:
    atoms = dictionary.atoms()
    atoms /= dictionary.atom_norms().reshape(-1, *[1] * (atoms.ndim - 1))
