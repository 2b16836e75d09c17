"""Training on PyTorch Lightning. Its public interface is the config keys and ``Objective``."""

from deepadmm.training.objectives.base import Objective

__all__ = ["Objective"]
