"""The parts of training that depend on the kind of network."""

from torch import Tensor, nn

from deepadmm.data.degradations import Batch
from deepadmm.imaging.models import network_of
from deepadmm.training.callbacks.dead_atoms import replace_dead_atoms, require_active_atoms
from deepadmm.training.config.network import NetworkConfig
from deepadmm.training.datamodule import Signals
from deepadmm.training.initialisation import draw_atoms
from deepadmm.training.objectives.base import Objective
from deepadmm.training.scores import Scores


class NetworkHooks:
    """Starts a network from the data, and replaces its dead atoms. A ``TopKNet`` has a subclass."""

    # The learning rate of the scalar parameters is multiplied by this.
    scalar_unit = 1.0

    def __init__(self, model: nn.Module, objective: Objective, data: Signals) -> None:
        self.network, self.data = network_of(model), data
        self.learns_atoms = objective.fits_atoms and "dictionary" in self.network.learn

    def initialise(self, config: NetworkConfig) -> None:
        if self.learns_atoms:
            draw_atoms(self.network, config, self.data)

    def require_active_atoms(self) -> None:
        if self.learns_atoms:
            require_active_atoms(self.network, self.data)

    def replace_dead_atoms(self, step: int) -> None:
        replace_dead_atoms(self.network, self.data, start=step)

    def extra_scores(self, batch: Batch, output: Tensor, target: Tensor) -> Scores:
        return {}
