"""Training on PyTorch Lightning. Its public interface is the config keys and the objectives."""

from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.recorrupt import Recorrupt
from deepadmm.training.objectives.split import Split

__all__ = ["Objective", "Recorrupt", "Split"]
