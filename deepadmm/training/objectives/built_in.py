"""The objectives that ``model.objective`` can name."""

import math
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.data.weights import weights_in
from deepadmm.dictionaries.row_scale import outlier_factors
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.imaging.models import network_of
from deepadmm.layers.state import Weights
from deepadmm.layers.z_update import has_value, is_standard, penalty_of, require_penalty
from deepadmm.measurements import Measurement
from deepadmm.network import TopKNet, UnrolledNetwork
from deepadmm.network.exact.problem import objective
from deepadmm.network.start import observe, with_weights
from deepadmm.penalties.base import missing_method
from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.recorrupt import Recorrupt
from deepadmm.training.objectives.split import Split
from deepadmm.utils.tensors import squared_norm


class MatchCodes(Objective):
    """The mean squared error between the last layer's sparse code and the true one."""

    needs = ("codes",)
    restores = False

    def predict(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor]:
        network = network_of(model)
        output = network.deepest_code(batch["observed"], measurement, weights_in(batch, network))
        if output.shape != batch["codes"].shape:
            raise ValueError(
                f"the network's codes have shape {tuple(output.shape[1:])}, "
                f"but the true codes have shape {tuple(batch['codes'].shape[1:])}"
            )
        return output, batch["codes"]


class LearnDictionary(Objective):
    """The objective of the network's own sparse coding problem, at the network's codes.

    For a ``TopKNet``, it is ``½‖s − mean − Dz‖²``. A row that is several times further from the
    mean than ``typical_distance`` is shrunk, so that it cannot capture the atoms.
    """

    restores = False
    fits_atoms = True
    typical_distance = math.inf  # Training sets it from the data.

    def forward(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        network = network_of(model)
        stage, weights = network.last_stage, weights_in(batch, network)
        if isinstance(network, TopKNet):
            loss, fit = self._fit_rows(network, batch["observed"].flatten(1), weights)
            return loss, fit.reshape(batch["clean"].shape), batch["clean"]
        # At the optimum, the gradient through the codes is zero (Danskin's theorem).
        learns_iterations = bool(network.untied) or set(network.learn) != {"dictionary"}
        with torch.set_grad_enabled(torch.is_grad_enabled() and learns_iterations):
            state = network.unrolled_state(batch["observed"], measurement, weights)
        fits = [layer(code) for layer, code in zip(network.dictionaries, state.codes, strict=True)]
        observation = observe(batch["observed"], measurement, network.dictionaries[0].atoms())
        loss = objective(stage, state, with_weights(observation, weights, stage, state), fits)
        fit = with_smooth_part(fits[0].reshape(batch["clean"].shape), state.signal, stage.gamma())
        return loss, fit, batch["clean"]

    def _fit_rows(self, network: TopKNet, rows: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        mean = 0 if network.mean is None else network.mean
        # The codes are a least-squares fit, so the gradient through them is zero.
        with torch.no_grad():
            values, indices = network.encode_sparse(rows, weights=weights)
            factors = outlier_factors(rows - mean, self.typical_distance)
        # decode would keep a copy of each active atom, for gradients that are not needed here.
        atoms = network.dictionaries[0].atoms().contiguous()
        fit = mean + F.embedding_bag(indices, atoms, per_sample_weights=values, mode="sum")
        return squared_norm(factors[:, None] * (rows - fit)) / 2, fit

    def typical_loss(self, target: Tensor) -> float:
        return float(target.abs().double().square().mean()) * target[0].numel()

    def check(self, network: UnrolledNetwork) -> None:
        if isinstance(network, TopKNet):
            return
        if {"threshold", "mu", "smooth"} & set(network.learn):
            raise ValueError(
                "the objective 'dictionary' drives threshold, mu and smooth to zero: "
                "take them out of learn"
            )
        needed_by, advice = "the objective 'dictionary'", "Train it with 'restore'."
        for update in network.last_stage.z_updates:
            # The iterations of a penalty with a state do not minimise its value.
            require_penalty(update, "stateless", needed_by, advice)
            if is_standard(update) and not has_value(update):
                raise missing_method(penalty_of(update), "value", needed_by)
            if not has_value(update):
                raise ValueError(
                    f"{needed_by} needs the value of each penalty: give {type(update).__name__} a "
                    "method penalty(code), or train it with 'restore'"
                )


class Classify(Objective):
    """The cross-entropy of the logits, with label smoothing."""

    needs = ("labels",)
    restores = False
    reduction = "mean"

    def predict(
        self, model: nn.Module, batch: Batch, measurement: Measurement | None
    ) -> tuple[Tensor, Tensor]:
        return model(batch["observed"], measurement), batch["labels"]

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        if self.criterion_costs is not None:
            return self.criterion_costs(output, target)
        return F.cross_entropy(output, target, reduction="none", label_smoothing=0.1)

    def metrics(self, output: Tensor, target: Tensor) -> dict[str, Tensor]:
        return {"accuracy": output.argmax(1) == target}

    def typical_loss(self, target: Tensor) -> None:
        """Return None, because a cross-entropy does not depend on the data's units."""


ObjectiveName = Literal["restore", "codes", "dictionary", "classify", "recorrupt", "split"]
OBJECTIVES: dict[ObjectiveName, type[Objective]] = {
    "restore": Objective,
    "codes": MatchCodes,
    "dictionary": LearnDictionary,
    "classify": Classify,
    "recorrupt": Recorrupt,
    "split": Split,
}
