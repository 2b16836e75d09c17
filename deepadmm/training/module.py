"""The Lightning module that trains a model."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from deepadmm.data.checks import require
from deepadmm.data.degradations import Batch
from deepadmm.imaging.models import network_of
from deepadmm.io.models.descriptions import describe
from deepadmm.io.models.saved import FORMAT_VERSION, require_known_format
from deepadmm.network import TopKNet
from deepadmm.network.each_iteration import after_each_iteration, networks_in
from deepadmm.training.config.algorithm import Algorithm
from deepadmm.training.config.network import NetworkConfig
from deepadmm.training.datamodule import Signals
from deepadmm.training.initialisation import (
    ImageModelFactory,
    build_model,
    calibrate_model,
)
from deepadmm.training.network_hooks import NetworkHooks
from deepadmm.training.objectives.base import Objective, Reduction
from deepadmm.training.objectives.built_in import OBJECTIVES, ObjectiveName
from deepadmm.training.objectives.criterion import CriterionSpec, build_criterion
from deepadmm.training.objectives.self_supervised import SelfSupervised, connect
from deepadmm.training.optim.choice import OptimizerChoice, OptimizerSpec
from deepadmm.training.optim.equivariance import make_equivariant, orbits_of
from deepadmm.training.optim.optimiser import parameter_groups, set_peak_rates, warm_cosine
from deepadmm.training.optim.unit_norm import drop_radial_gradients, normalise_atoms
from deepadmm.training.scores import Scores, mean_scores, sample_scores
from deepadmm.training.start_from import load_weights
from deepadmm.training.step import BatchLoss, StepRunner
from deepadmm.training.top_k import TopKHooks
from deepadmm.utils.checks import non_negative_number, positive_number

_FIRST_REPLACEMENT_STEP = 16
Result = TypeVar("Result")


class Outcome(NamedTuple):
    loss: Tensor  # (batch,)
    output: Tensor
    target: Tensor


class TrainingModule(StepRunner):
    """The model, its objective and its optimiser.

    Args:
        network: The network.
        objective: "restore" recovers the clean signal, "codes" matches the true codes, "classify"
            trains a linear head on the deepest codes, and "dictionary" learns atoms of unit norm
            from signals alone. "recorrupt" learns from noisy data alone, and "split" from masked
            data or undersampled k-space. It can also be the class_path of an Objective.
        loss: How the samples' losses are combined: their "mean", the mean of their logarithms
            ("mean_log"), or the logarithm of their mean ("log_mean"). "classify" and "recorrupt"
            use the mean.
        sigma_power: Each sample's loss is divided by its noise level to this power, so that the
            noisiest samples do not dominate. A JPEG's level is its typical quantisation step.
        learning_rate: The dictionaries' peak learning rate. Rates warm up, then follow a cosine.
        scalar_learning_rate: The peak rate of the other parameters. Null means learning_rate.
            For the mean of "topk", it is a fraction of the data's spread.
        start_from: A saved model whose weights training starts from. Its network is cut short or
            extended if it has another number of iterations.
        weight_decay: The weight decay of dictionaries, Contexts and a classifier's head.
        dropout: The dropout rate between a classifier's codes and its head.
        optimizer: "adam", "soap", or the class_path and init_args of any PyTorch optimiser. A
            Context needs "soap" to train well.
        compile: True compiles each Context, which takes a minute. "step" compiles the whole
            training step, which takes several minutes. Both need a C++ compiler.
        margin: The width of the border of each training crop that the loss leaves out, because
            the filters wrap around there.
        turns: Whether groups of four atoms are tied as 90° rotations of one atom. It needs "soap".
        context_learning_rate: The peak rate of a Context. Null means half of learning_rate.
        cost_floor: A constant added to each sample's loss, so that flat crops do not dominate
            under "mean_log".
        cuda_graph: Whether to replay each step as one CUDA graph. It needs a single GPU.
        image_model: The class_path of an ImageModel to train. Null chooses by the degradation.
        algorithm: "admm", "topk" for a TopKNet, or one of the baselines "ista", "fista", "lista"
            and "alista". To pass options, or to use a subclass of your own, give a class_path and
            its init_args.
        supervise: "last" puts the loss on the output. "all" averages it over the iterations.
        criterion: What compares the output with the target: "l2", "l1", or the class_path and
            init_args of a module, such as torch.nn.HuberLoss.
    """

    model: nn.Module

    def __init__(
        self,
        network: NetworkConfig | None = None,
        objective: ObjectiveName | Objective = "restore",
        loss: Reduction = "mean_log",
        sigma_power: float = 0.0,
        learning_rate: float = 0.005,
        scalar_learning_rate: float | None = None,
        start_from: str | None = None,
        weight_decay: float = 0.0,
        dropout: float = 0.0,
        optimizer: OptimizerSpec = "adam",
        compile: bool | Literal["step"] = False,
        margin: int = 0,
        turns: bool = False,
        context_learning_rate: float | None = None,
        cost_floor: float = 0.0,
        cuda_graph: bool = False,
        image_model: ImageModelFactory | None = None,
        algorithm: Algorithm = "admm",
        supervise: Literal["last", "all"] = "last",
        criterion: CriterionSpec = "l2",
    ) -> None:
        super().__init__(compile, cuda_graph)
        self.network_config, self.start_from = network or NetworkConfig(), start_from
        self.objective = OBJECTIVES[objective]() if isinstance(objective, str) else objective
        self.objective.crop_margin = margin
        self.criterion = build_criterion(criterion, classifies="labels" in self.objective.needs)
        if self.criterion is not None:
            self.objective.criterion_costs = self.criterion.forward
        name = objective if isinstance(objective, str) else type(objective).__name__
        self._objective_name = f"the objective {name!r}"
        floor = non_negative_number("model.cost_floor", cost_floor)
        self.loss = BatchLoss(self.objective.reduction or loss, sigma_power, floor)
        self.learning_rate = positive_number("model.learning_rate", learning_rate)
        scalar = learning_rate if scalar_learning_rate is None else scalar_learning_rate
        self.scalar_learning_rate = positive_number("model.scalar_learning_rate", scalar)
        context = learning_rate / 2 if context_learning_rate is None else context_learning_rate
        self.context_learning_rate = positive_number("model.context_learning_rate", context)
        decay = non_negative_number("model.weight_decay", weight_decay)
        self.optimizer, self.turns = OptimizerChoice(optimizer, decay), turns
        own_rates = scalar != learning_rate or context_learning_rate not in (None, learning_rate)
        self.optimizer.check_settings(turns=turns, cuda_graph=cuda_graph, has_own_rates=own_rates)
        if dropout and "labels" not in self.objective.needs:
            raise ValueError("model.dropout applies only to an objective that needs labels")
        if supervise == "all" and "labels" in self.objective.needs:
            raise ValueError("model.supervise=all does not apply to a classifier")
        if supervise == "all" and (cuda_graph or compile == "step"):
            raise ValueError(
                "model.supervise=all needs model.cuda_graph=false, and no compile=step"
            )
        self.algorithm, self.supervise = algorithm, supervise
        self.dropout, self._image_model = dropout, image_model
        self._tangent_gradients = True
        self._scores: list[Scores] = []

    def build(self, data: Signals, *, fresh: bool = True) -> None:
        """Build the model and try it on one batch. A run that is not ``fresh`` is being resumed."""
        connect(self.objective, data, self._objective_name)
        self.data = data
        if self.compiles == "step" and data.degradation.varies_in_shape:
            raise ValueError(
                "model.compile=step needs one shape of batch, and this degradation has many. "
                "Use model.compile=true, and on a GPU model.cuda_graph=true as well."
            )
        if self.loss.sigma_power:
            require(data.degradation, "sigma", "model.sigma_power")
        config, saved = self.network_config, self.start_from
        self.model = build_model(
            config, self.algorithm, self.objective, data, self.dropout, self._image_model
        )
        if isinstance(self.objective, SelfSupervised):
            self.objective.adapt_model(self.model)
        network, is_new = network_of(self.model), saved is None
        kind: Any = TopKHooks if isinstance(self.model, TopKNet) else NetworkHooks
        self._hooks: NetworkHooks = kind(self.model, self.objective, data)
        if self.supervise == "all" and getattr(network, "gradient", "unrolled") != "unrolled":
            raise ValueError("model.supervise=all needs model.network.gradient=unrolled")
        if self._captures and (network.waits_for_device or isinstance(network, TopKNet)):
            self._captures = False
            warnings.warn(
                f"model.cuda_graph does nothing for {type(network).__name__}", stacklevel=1
            )
        describe(self.model)  # It raises if the model cannot be saved.
        is_loaded = saved is not None and fresh and load_weights(self.model, saved)
        try:
            with torch.no_grad():
                if fresh and is_new:
                    self._hooks.initialise(config)
                if fresh and not is_loaded:
                    calibrate_model(self.model, config.densities() if is_new else [], data)
                if fresh and self.turns:
                    make_equivariant(network, is_new=is_new)
                self._dry_run(data.batch(0))
        except RuntimeError as error:
            raise ValueError(f"the network fails on the first batch: {error}") from error
        if fresh:
            self._hooks.require_active_atoms()
        self.optimizer.try_step(parameter_groups(self, self._peaks()))

    def outcome(self, batch: Batch) -> Outcome:
        measurement = self.data.degradation.measurement(batch)
        losses, output, target = self.objective(self.model, batch, measurement)
        if losses.shape != target.shape[:1]:
            raise ValueError(
                f"{self._objective_name} must give one loss for each sample, of "
                f"shape {tuple(target.shape[:1])}, but gave the shape {tuple(losses.shape)}"
            )
        return Outcome(self.loss.weighted(losses, batch), output, target)

    def sample_losses(self, batch: Batch) -> Tensor:
        if self.supervise == "last":
            return self.outcome(batch).loss
        return torch.stack([each.loss for each in self.at_each_iteration(self.outcome, batch)])

    def at_each_iteration(self, run: Callable[[Batch], Result], batch: Batch) -> Iterator[Result]:
        """Yield ``run(batch)`` with the network stopped after 1, 2, ... iterations."""
        count = max(network.iterations for network in networks_in(self.model))
        devices = [self.device] * (self.device.type == "cuda")
        results = after_each_iteration(self.model, partial(run, batch))
        for remaining in reversed(range(count)):
            # An objective that adds noise must add the same noise in every pass.
            with torch.random.fork_rng(devices, enabled=bool(remaining)):
                result = next(results)
            yield result

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.objective.fits_atoms and self._tangent_gradients:
            drop_radial_gradients(self.model)

    def constrain_weights(self) -> None:
        if self.objective.fits_atoms:
            normalise_atoms(self.model)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        step = self.global_step + 1
        super().optimizer_step(*arguments, **keywords)
        if self.replaces_atoms(step):
            self._hooks.replace_dead_atoms(step)
            if self.trainer.world_size > 1:  # Rounding must not let the ranks drift apart.
                weights = {name: value.cpu() for name, value in self.state_dict().items()}
                self.load_state_dict(self.trainer.strategy.broadcast(weights))

    def replaces_atoms(self, step: int) -> bool:
        """True at steps 16, 32, 64... in the run's first half, which gives new atoms time."""
        is_early = _FIRST_REPLACEMENT_STEP <= step <= self.trainer.max_steps // 2
        return self._hooks.learns_atoms and is_early and step.bit_count() == 1

    def scores(self, batch: Batch) -> Scores:
        """Return each sample's validation scores. ``mean_scores`` combines them."""
        # Validation batches vary in size, and each size would be compiled again.
        with torch.compiler.set_stance("force_eager") if self.compiles else nullcontext():
            loss, output, target = self.outcome(batch)
            if not self.data.has_truth:
                return {"loss": loss}
            scores = sample_scores(self.objective, loss, output, target, images=self.data.images)
            return scores | self._hooks.extra_scores(batch, output, target)

    def validation_step(self, batch: Batch) -> None:
        self._scores.append(self.scores(batch))

    def on_validation_epoch_end(self) -> None:
        """Log the mean scores. Every rank validates on the whole set, so none gathers."""
        scores, self._scores = mean_scores(self._scores, self.loss), []
        if isinstance(self.objective, SelfSupervised):
            self.objective.check_validation(float(scores["val_loss"]))
        self.log("val_loss", scores.pop("val_loss"), prog_bar=self.data.prepare is not None)
        self.log_dict(scores, prog_bar=True)

    def configure_optimizers(self) -> Any:
        orbits = orbits_of(self.model) if self.turns else None
        optimizer = self.optimizer.build(parameter_groups(self, self._peaks()), orbits)
        self._schedule = LambdaLR(optimizer, warm_cosine(self.trainer.max_steps))
        return [optimizer], [{"scheduler": self._schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        set_peak_rates(self._schedule, self._peaks(), self.global_step)
        super().on_train_start()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["deepadmm_format_version"] = FORMAT_VERSION
        checkpoint["deepadmm_tangent_gradients"] = self._tangent_gradients

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_known_format(checkpoint.get("deepadmm_format_version", FORMAT_VERSION))
        # Adam's moments depend on whether gradients were projected, so an old run keeps its choice.
        self._tangent_gradients = checkpoint.get("deepadmm_tangent_gradients", False)

    def _peaks(self) -> list[float]:
        scalar = self.scalar_learning_rate * self._hooks.scalar_unit
        return [self.learning_rate, scalar, self.context_learning_rate]

    def _dry_run(self, batch: Batch) -> None:
        # A classifier runs in eval mode, so that this batch stays out of its running statistics.
        self.model.train("labels" not in self.objective.needs)
        losses, _, target = self.outcome(batch)
        self.model.train()
        if self.criterion is not None and not self.criterion.was_called:
            raise ValueError(
                f"model.criterion would have no effect, because {self._objective_name} has a loss "
                "of its own, which does not call Objective.loss"
            )
        if self.loss.reduction != "mean" and (losses < 0).any():
            raise ValueError(
                f"{self._objective_name} gives negative losses, which have no "
                "logarithm: set model.loss to mean"
            )
        if (typical := self.objective.typical_loss(target)) is not None:
            self.loss.set_unit(typical, batch, target)
