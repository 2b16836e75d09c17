"""The Lightning module."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from deepadmm.data.degradations import Batch
from deepadmm.imaging.models import network_of
from deepadmm.io.models.descriptions import describe
from deepadmm.io.models.saved import FORMAT_VERSION, require_known_format
from deepadmm.training.callbacks.dead_atoms import least_threshold, revive
from deepadmm.training.config.network import NetworkConfig, build_network
from deepadmm.training.data_init import adapt_to_data
from deepadmm.training.datamodule import Signals
from deepadmm.training.loss import Loss
from deepadmm.training.objectives import OBJECTIVES, Outcome, check_margin, within, wrap
from deepadmm.training.optim.equivariance import start_symmetric
from deepadmm.training.optim.optimiser import (
    PeakRates,
    build_optimizer,
    impose_peaks,
    warm_cosine,
)
from deepadmm.training.optim.unit_norm import drop_radial_gradients, normalise_atoms
from deepadmm.training.start_from import take_weights
from deepadmm.training.step import StepRunner
from deepadmm.training.validation import Scores
from deepadmm.utils.checks import non_negative_number, positive_number

_FIRST_REVIVAL, _MOST_REVIVAL_BATCHES = 16, 256


class Learner(StepRunner):
    """A network, an objective and an optimiser, whose rate warms up, then falls along a cosine.

    Args:
        network: The network.
        objective: "restore" the clean signal, match known "codes", "classify" by a linear head on
            the deepest codes, or learn a "dictionary" from signals alone by the network's own
            objective, with atoms held at unit norm.
        loss: The "mean" of the samples' costs, the "mean_log", or the "log_mean". A cost is the
            mean squared error, or the network's objective. Cross-entropies always take the mean.
        sigma_power: Each cost is divided by its noise level to this power, so that under a mean
            the noisiest samples do not rule. A JPEG's level is its typical quantisation step.
        learning_rate: The peak rate of the dictionaries.
        scalar_learning_rate: The peak rate of everything else; null is the same.
        start_from: A saved model with the same network, whose weights training starts from.
        weight_decay: Each step shrinks dictionaries, Contexts and a head by this times their rate.
        dropout: The share of a classifier's codes that are hidden from its head in training.
        optimizer: "adam", or "soap", which a Context needs to earn its cost.
        compile: True compiles each Context, which takes a minute. "step" compiles the forward
            pass, the backward pass and the optimiser, which takes several. Both need a compiler.
        margin: The pixels at each side of a training crop that "restore" leaves out of its cost,
            since the filters wrap around there.
        turns: Whether atoms come in runs of four quarter turns, which learn as one. It needs soap.
        context_learning_rate: The peak rate of a Context's weights; null is half of learning_rate.
        cost_floor: It is added to each cost, so that under "mean_log" a flat crop does not rule.
        cuda_graph: Whether each whole step is replayed as one CUDA graph, on one GPU.
    """

    model: nn.Module

    def __init__(
        self,
        network: NetworkConfig | None = None,
        objective: Literal["restore", "codes", "dictionary", "classify"] = "restore",
        loss: Literal["mean", "mean_log", "log_mean"] = "mean_log",
        sigma_power: float = 0.0,
        learning_rate: float = 0.005,
        scalar_learning_rate: float | None = None,
        start_from: str | None = None,
        weight_decay: float = 0.0,
        dropout: float = 0.0,
        optimizer: Literal["adam", "soap"] = "adam",
        compile: bool | Literal["step"] = False,
        margin: int = 0,
        turns: bool = False,
        context_learning_rate: float | None = None,
        cost_floor: float = 0.0,
        cuda_graph: bool = False,
    ) -> None:
        super().__init__(compile, cuda_graph)
        self.network_config, self.start_from = network or NetworkConfig(), start_from
        self.objective, floor = objective, non_negative_number("model.cost_floor", cost_floor)
        self.loss = Loss("mean" if objective == "classify" else loss, sigma_power, floor)
        self.learning_rate = positive_number("model.learning_rate", learning_rate)
        self.scalar_learning_rate = positive_number(
            "model.scalar_learning_rate",
            learning_rate if scalar_learning_rate is None else scalar_learning_rate,
        )
        if dropout and objective != "classify":
            raise ValueError("model.dropout applies only to model.objective 'classify'")
        self.dropout, self.optimizer = dropout, optimizer
        self.weight_decay = non_negative_number("model.weight_decay", weight_decay)
        if turns and optimizer != "soap":
            raise ValueError("model.turns needs model.optimizer 'soap'")
        self.margin, self.turns = margin, turns
        self.context_learning_rate = positive_number(
            "model.context_learning_rate",
            learning_rate / 2 if context_learning_rate is None else context_learning_rate,
        )
        self._tangent_gradients = True

    def build(self, data: Signals, *, fresh: bool = True) -> None:
        """Make the model for this data, and try it on one batch so that mistakes show at once."""
        if self.objective == "classify":
            data.label()
        check_margin(self.margin, self.objective, data)
        self.degradation, self._batch = data.degradation, data.batch
        self._scores = Scores(self.objective, data.images)
        if self.compiles == "step" and data.degradation.config.measurement == "assorted":
            raise ValueError(
                "model.compile=step needs one shape of batch, and measurement assorted has "
                "thirty. Use model.compile=true, and on a GPU model.cuda_graph=true as well."
            )
        is_mri = data.degradation.config.measurement == "mri"
        network = build_network(self.network_config, data.source, 2 if is_mri else None)
        data.serve(network)
        self.model = wrap(network, self.objective, data, self.dropout)
        describe(self.model)  # it must be possible to save
        is_whole = (
            self.start_from is not None and fresh and take_weights(self.model, self.start_from)
        )
        try:
            with torch.no_grad():
                if fresh and not is_whole:
                    adapt_to_data(
                        self.model,
                        self.network_config,
                        data,
                        self._batches,
                        is_new=self.start_from is None,
                        draws_atoms=self._learns_atoms_alone,
                    )
                if fresh and self.turns:
                    start_symmetric(network, is_new=self.start_from is None)
                self._try_on(data.batch(0))
        except RuntimeError as error:
            raise ValueError(f"the network fails on the first batch: {error}") from error
        if fresh and self._learns_atoms_alone:
            limit, threshold = self._revive(0)[0], least_threshold(network, 0, data.batch(0))
            if limit <= threshold:
                raise ValueError(
                    f"nothing can be learned: the first layer's threshold is {threshold:.3g}, and "
                    f"above {limit:.3g} every code of these signals is zero, whatever the atoms. "
                    "A threshold is in the signals' units: lower it in model.network.layers."
                )

    def outcome(self, batch: Batch) -> Outcome:
        outcome = OBJECTIVES[self.objective](self.model, batch, self.degradation.measurement(batch))
        outcome = within(outcome, self.margin) if self.margin and self.training else outcome
        return Outcome(self.loss.weighted(outcome.cost, batch), outcome.output, outcome.truth)

    def cost(self, batch: Batch) -> Tensor:
        return self.outcome(batch).cost

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.objective == "dictionary" and self._tangent_gradients:
            drop_radial_gradients(self.model)

    def constrain_weights(self) -> None:
        if self.objective == "dictionary":
            normalise_atoms(self.model)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        step = self.global_step + 1
        super().optimizer_step(*arguments, **keywords)
        if self.restarts_atoms(step):
            self._revive(step)
            if self.trainer.world_size > 1:  # rounding must not let the ranks drift apart
                weights = {name: value.cpu() for name, value in self.state_dict().items()}
                self.load_state_dict(self.trainer.strategy.broadcast(weights))

    def restarts_atoms(self, step: int) -> bool:
        """At doubling intervals, and early enough for a new atom to settle."""
        due = step.bit_count() == 1 and _FIRST_REVIVAL <= step <= self.trainer.max_steps // 2
        return due and self._learns_atoms_alone

    def validation_step(self, batch: Batch) -> None:
        # Validation's sizes vary, and each would be compiled anew.
        with torch.compiler.set_stance("force_eager") if self.compiles else nullcontext():
            self._scores.add(self.outcome(batch))

    def on_validation_epoch_end(self) -> None:
        cost, name, score = self._scores.finish()
        self.log("val_loss", self.loss(cost))
        self.log(name, score, prog_bar=True)

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(
            self.model,
            self.optimizer,
            self._peak_rates(),
            weight_decay=self.weight_decay,
            turns=self.turns,
        )
        self._schedule = LambdaLR(optimizer, warm_cosine(self.trainer.max_steps))
        return [optimizer], [{"scheduler": self._schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        impose_peaks(self._schedule, self._peak_rates(), self.global_step)
        super().on_train_start()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["deepadmm_format_version"] = FORMAT_VERSION
        checkpoint["deepadmm_tangent_gradients"] = self._tangent_gradients

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_known_format(checkpoint.get("deepadmm_format_version", FORMAT_VERSION))
        # A run ends by the method that it began with, whose moments Adam holds.
        self._tangent_gradients = checkpoint.get("deepadmm_tangent_gradients", False)

    def _try_on(self, batch: Batch) -> None:
        if self.objective == "classify":
            self.eval().outcome(batch)  # or this would count in the running statistics
            self.train()
        else:
            truth = self.outcome(batch).truth
            entries = truth[0].numel() if self.objective == "dictionary" else 1
            self.loss.measure_unit(batch, truth, entries)

    def _peak_rates(self) -> PeakRates:
        return PeakRates(self.learning_rate, self.scalar_learning_rate, self.context_learning_rate)

    @property
    def _learns_atoms_alone(self) -> bool:
        return self.objective == "dictionary" and "dictionary" in self.network_config.learn

    def _revive(self, step: int) -> list[float]:
        network = network_of(self.model)
        return revive(network, len(network.dictionaries), self._batches(step), self.degradation)

    def _batches(self, first: int) -> Iterator[Batch]:
        like = next(self.parameters())
        for number in range(first, first + _MOST_REVIVAL_BATCHES):
            yield {name: _moved(values, like) for name, values in self._batch(number).items()}


def _moved(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like) if values.is_floating_point() else values.to(like.device)
